//! The IMU's readings as a continuous signal.

use nalgebra::{Vector3, Vector6};

use crate::geometry::{ImuMeasurement, SteadyTime};

/// Accelerometer, then gyro.
pub(super) fn reading(sample: &ImuMeasurement) -> Vector6<f64> {
    let ([a, b, c], [d, e, f]) = (sample.accel, sample.gyro);
    Vector6::new(a, b, c, d, e, f)
}

/// Mean specific force and angular rate from `from` to `to`. Readings are linear between samples, and
/// held before the first and after the last. `samples` must not be empty.
pub(crate) fn mean_reading(
    samples: &[ImuMeasurement],
    from: SteadyTime,
    to: SteadyTime,
) -> (Vector3<f64>, Vector3<f64>) {
    let to = to.max(from.plus(1e-9));
    let first = samples.partition_point(|sample| sample.time <= from);
    let (mut sum, mut time) = (Vector6::zeros(), from);
    for next in first..=samples.len() {
        let (before, after) = (&samples[next.saturating_sub(1)], &samples[next.min(samples.len() - 1)]);
        let until = if next < samples.len() { after.time.min(to) } else { to };
        let (step, gap) = (until.since(time), after.time.since(before.time));
        let share = if gap > 0.0 { (time.since(before.time) + step / 2.0) / gap } else { 0.0 };
        sum += reading(before).lerp(&reading(after), share) * step;
        time = until;
        if time == to {
            break;
        }
    }
    let mean = sum / to.since(from).max(1e-9);
    (mean.fixed_rows::<3>(0).into(), mean.fixed_rows::<3>(3).into())
}
