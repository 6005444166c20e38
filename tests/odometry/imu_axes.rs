//! IMUs with an axis that is negated, stuck or dead.

use tilio::{Verdict, WarningCode};

use crate::pipeline::Pushed;
use crate::trial::{Trial, seconds, tilt_degrees, walk};

#[test]
fn negated_axes_are_found_and_the_world_is_upright() {
    let [same, x, y, z, all] = [[1.0; 3], [-1.0, 1.0, 1.0], [1.0, -1.0, 1.0], [1.0, 1.0, -1.0], [-1.0; 3]];
    for (accel, gyro) in
        [(all, same), (z, same), (x, same), (same, z), (same, all), (y, y), (same, [-1.0, -1.0, 1.0])]
    {
        let mut trial = Trial::new(walk(), 7.0);
        for sample in &mut trial.imu {
            sample.accel = [0, 1, 2].map(|axis| sample.accel[axis] * accel[axis]);
            sample.gyro = [0, 1, 2].map(|axis| sample.gyro[axis] * gyro[axis]);
        }
        let pushed = Pushed::of(&trial);
        let (first, case) =
            (&pushed.estimates[0], format!("{accel:?} {gyro:?}: {:?}", pushed.pipeline.warnings()));
        assert_eq!(
            (pushed.warnings(), pushed.pipeline.verdict()),
            (vec![WarningCode::ImuFaulty], Verdict::Good),
            "{case}"
        );
        assert!(trial.ate(&pushed.estimates) < 0.005 && !first.lidar_only, "{case}");
        assert!(tilt_degrees(&trial.sim, first.time, &first.world_from_lidar) < 1.5, "{case}");
    }
}

#[test]
fn a_partial_imu_is_no_worse_than_none() {
    let mut without = Trial::new(walk(), 5.0);
    without.imu.clear();
    let limit = 1.1 * without.run().ate;
    let faults: [fn(&mut tilio::ImuSample); 5] = [
        |sample| sample.accel = [0.0; 3],
        |sample| sample.accel[0] = 0.0,
        |sample| sample.accel[2] = 39.2,
        |sample| sample.gyro = [0.0; 3],
        |sample| sample.gyro[1] = 0.3,
    ];
    for ((number, fault), from) in faults.iter().enumerate().flat_map(|it| [(it, -1.0), (it, 1.985)]) {
        let mut trial = Trial::new(walk(), 5.0);
        trial.imu.iter_mut().filter(|sample| seconds(sample.time) > from).for_each(fault);
        let outcome = trial.run();
        assert!(outcome.ate < limit, "fault {number} from {from}: {} against {limit}", outcome.ate);
        assert!(outcome.warnings.contains(&WarningCode::ImuFaulty), "fault {number} from {from}");
    }
}

#[test]
fn a_start_that_misleads_about_gravity_is_levelled_again_and_again() {
    // Levelled once, these stay tilted by 3° and 9°.
    for (push, until, degrees) in [(1.5, 1.6, 2.0), (3.5, 1.0, 4.0)] {
        let mut trial = Trial::new(walk(), 7.0);
        for sample in trial.imu.iter_mut().filter(|sample| seconds(sample.time) < until) {
            sample.accel[0] += push;
        }
        let pushed = Pushed::of(&trial);
        let last = pushed.estimates.last().unwrap();
        let tilt = tilt_degrees(&trial.sim, last.time, &last.world_from_lidar);
        assert!(tilt < degrees, "{push} m/s² for {until} s: {tilt}°");
    }
}
