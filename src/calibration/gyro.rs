//! The gyro, integrated once so that the turn between any two instants is a look-up.

use nalgebra::{UnitQuaternion, Vector3};

use crate::geometry::{ImuMeasurement, SteadyTime};
use crate::intake::longest_step;

#[derive(Debug, Clone, Copy, Default)]
struct Integral {
    attitude: UnitQuaternion<f64>,
    /// The plain sum of rate times time. It is near the rotation vector, and scales with the gyro's unit.
    sum: Vector3<f64>,
    holes: usize,
}

pub(super) struct Gyro<'a> {
    samples: &'a [ImuMeasurement],
    bias: Vector3<f64>,
    integrals: Vec<Integral>,
}

impl<'a> Gyro<'a> {
    /// `samples` are in time order.
    pub fn new(samples: &'a [ImuMeasurement], bias: Vector3<f64>) -> Self {
        let mut steps: Vec<f64> = samples.windows(2).map(|pair| pair[1].time.since(pair[0].time)).collect();
        let middle = steps.len() / 2;
        let usual =
            if steps.is_empty() { 0.0 } else { *steps.select_nth_unstable_by(middle, f64::total_cmp).1 };
        let mut gyro = Self { samples, bias, integrals: vec![Integral::default()] };
        for (index, pair) in samples.windows(2).enumerate() {
            let mut next = gyro.advance(index, pair[1].time);
            next.holes += usize::from(pair[1].time.since(pair[0].time) > longest_step(usual));
            gyro.integrals.push(next);
        }
        gyro
    }

    /// `before_from_after` and the summed rate between two instants; `None` unless samples cover them.
    pub fn turn(&self, from: SteadyTime, to: SteadyTime) -> Option<(UnitQuaternion<f64>, Vector3<f64>)> {
        let before =
            |time: SteadyTime| self.samples.partition_point(|sample| sample.time <= time).checked_sub(1);
        let (first, last) = (before(from.min(to))?, before(from.max(to))?);
        if last + 1 >= self.samples.len() || self.integrals[last + 1].holes != self.integrals[first].holes {
            return None;
        }
        let (from, to) = (self.advance(before(from)?, from), self.advance(before(to)?, to));
        Some((from.attitude.inverse() * to.attitude, to.sum - from.sum))
    }

    /// The integral at `time`, which lies between sample `index` and the next.
    fn advance(&self, index: usize, time: SteadyTime) -> Integral {
        let (before, after, start) = (&self.samples[index], &self.samples[index + 1], self.integrals[index]);
        let seconds = time.since(before.time);
        let share = seconds / 2.0 / after.time.since(before.time);
        let turn = (Vector3::from(before.gyro).lerp(&after.gyro.into(), share) - self.bias) * seconds;
        Integral {
            attitude: start.attitude * UnitQuaternion::from_scaled_axis(turn),
            sum: start.sum + turn,
            ..start
        }
    }
}
