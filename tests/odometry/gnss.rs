//! Placing a track by simulated receivers, sound and faulty.

use tilio::WarningCode::{self, *};
use tilio::{Estimate, Fix, Georeference, Georeferencer, Odometry, Placement, Pose, Refiner};

use crate::sim::{self, Motion, START, Scene, Sim};
use crate::trial::{Trial, distance, moved};

const ANTENNA: [f64; 3] = [-0.8, 0.4, 0.9];

/// The simulator's world, by the date line.
fn earth() -> Georeference {
    let mut earth = Georeference::default();
    (earth.latitude, earth.longitude, earth.height) = (-33.9, 179.9995, 20.0);
    earth.rotation = sim::pose([0.0; 3], [0.0, 0.0, 117.0]).rotation;
    earth
}

/// A car that speeds up and slows down round a figure of eight.
fn truth(t: f64) -> Pose {
    let angle = 0.05 * t + 0.3 * (0.2 * t).sin();
    let heading = (60.0 * (2.0 * angle).cos()).atan2(100.0 * angle.cos());
    sim::pose([100.0 * angle.sin(), 30.0 * (2.0 * angle).sin(), 0.0], [0.0, 0.0, heading.to_degrees()])
}

/// Two minutes of that, with fixes at 5 Hz that `spoil` changes. It is given each one's seconds, and position.
fn place(antenna: Option<[f64; 3]>, spoil: impl Fn(f64, &mut [f64; 3]) -> Option<f64>) -> Placement {
    let (mut gnss, mut rng) = (Georeferencer::new(antenna), fastrand::Rng::with_seed(1));
    for t in (0..1200).map(|scan| 0.1 * f64::from(scan)) {
        let mut estimate = Estimate::default();
        (estimate.time, estimate.world_from_lidar) = (START.plus(t), truth(t));
        (estimate.trusted, estimate.error_bound) = (true, 0.05);
        gnss.push_estimate(&estimate);
    }
    for t in (0..600).map(|fix| 0.2 * f64::from(fix) + 0.013) {
        let mut position = truth(t).transform(ANTENNA).map(|x| x + 0.02 * (rng.f64() - 0.5));
        let Some(stamp) = spoil(t, &mut position) else { continue };
        let [latitude, longitude, height] =
            earth().geodetic([position[0], position[1], position[2].max(-9.0)]);
        let mut fix = Fix::new(
            START.plus(stamp),
            [latitude, longitude, if position[2].is_nan() { f64::NAN } else { height }],
        );
        fix.deviation = [0.02, 0.04];
        gnss.push_fix(fix);
    }
    gnss.solve()
}

/// How far the far end of the track is from its place, across; and the warnings.
fn outcome(placement: &Placement) -> (f64, Vec<WarningCode>) {
    let [x, y, _] = earth().local(placement.georeference.as_ref().unwrap().geodetic([100.0, 0.0, 0.0]));
    ((x - 100.0).hypot(y), placement.warnings().iter().map(|warning| warning.code).collect())
}

#[test]
fn sound_fixes_give_the_place_and_the_heading_without_a_warning() {
    let placement = place(Some(ANTENNA), |t, _| Some(t));
    let (error, warnings) = outcome(&placement);
    assert!(error < 0.005 && warnings.is_empty(), "{error} {warnings:?}");
    let found = placement.georeference.unwrap();
    assert!((found.heading_deg - 333.0).abs() < 0.01 && (found.height - 20.0).abs() < 0.01, "{found:?}");
}

#[test]
fn a_late_stamp_and_an_antenna_that_nothing_places_are_found() {
    let placement = place(None, |t, _| Some(t + 0.15));
    let (error, warnings) = outcome(&placement);
    let found = placement.georeference.unwrap();
    assert!(error < 0.02 && warnings == [ClockOffset, Extrinsic], "{error} {warnings:?}");
    assert!(
        (found.delay_s - 0.15).abs() < 0.005 && (found.antenna_in_lidar[0] - ANTENNA[0]).abs() < 0.03,
        "{found:?}"
    );
}

#[test]
fn outages_false_stretches_a_frozen_receiver_and_no_height_are_named_and_do_no_harm() {
    type Spoil = fn(f64, &mut [f64; 3]) -> Option<f64>;
    let faults: [(Spoil, WarningCode); 5] = [
        (|t, _| (!(30.0..70.0).contains(&t)).then_some(t), GnssGap),
        (|t, at| (at[0] += f64::from(t < 12.0 || (50.0..75.0).contains(&t)), Some(t)).1, GnssRejected),
        (|t, at| (at[1] += 5e4 * f64::from((t * 5.0) as u32 % 50 == 7), Some(t)).1, GnssRejected),
        (
            |t, at| (*at = if t > 100.0 { truth(100.0).transform(ANTENNA) } else { *at }, Some(t)).1,
            GnssRejected,
        ),
        (|t, at| (at[2] = f64::NAN, Some(t)).1, GnssGap),
    ];
    for (index, (spoil, code)) in faults.into_iter().enumerate() {
        let (error, warnings) = outcome(&place(Some(ANTENNA), spoil));
        assert!(error < 0.01 && warnings.contains(&code), "{index}: {error} {warnings:?}");
    }
}

#[test]
fn fixes_that_give_no_heading_give_a_warning_and_no_place() {
    let elsewhere = place(Some(ANTENNA), |t, at| (*at = [(t * 0.3).sin(), (t * 0.2).cos(), 0.0], Some(t)).1);
    for placement in [elsewhere, place(None, |t, _| (t < 0.5).then_some(t)), place(None, |_, _| None)] {
        assert!(placement.georeference.is_none(), "{:?}", placement.georeference);
        assert!(placement.warnings().iter().any(|it| it.message.contains("not placed")));
    }
}

#[test]
fn good_fixes_take_the_drift_out_and_poor_ones_do_not_bend_the_track() {
    let winding = Motion::new(|t| ([10.0 * t, 2.0 * (0.5 * t).sin(), 1.8], [0.0; 3]));
    let mut trial = Trial::new(Sim::new(Scene::road(120.0, 1), winding), 12.0);
    trial.scans.iter_mut().for_each(|scan| *scan = moved(scan, |point| point.map(|x| 1.006 * x)));
    let mut odometry = Odometry::new(&trial.settings).unwrap();
    trial.imu.iter().for_each(|sample| odometry.push_imu(*sample));
    trial.scans.iter().for_each(|scan| odometry.push_scan(scan.clone()));
    odometry.finish();
    let registrations = Vec::from_iter(std::iter::from_fn(|| odometry.pop()));
    let refined = |sigma: Option<f64>| {
        let (mut refiner, mut gnss) = (Refiner::new().unwrap(), Georeferencer::new(Some([0.0; 3])));
        for registration in &registrations {
            refiner.add(registration).unwrap();
            gnss.push_estimate(&registration.estimate);
            let (time, Some(sigma)) = (registration.estimate.time, sigma) else { continue };
            let [x, y, z] = trial.sim.world_from_lidar(time).translation;
            let mut fix = Fix::new(time, earth().geodetic([x, y + sigma * (0.4 * x).sin(), z]));
            fix.deviation = [sigma; 2];
            gnss.push_fix(fix);
        }
        let refinement = refiner.finish_with(&gnss).unwrap();
        let mut registrations = registrations.clone();
        registrations.iter_mut().enumerate().for_each(|(number, it)| refinement.apply(number, it));
        (Vec::from_iter(registrations.into_iter().map(|it| it.estimate)), refinement.georeference())
    };
    let [(without, _), (by_phone, roughly), (by_survey, exactly)] =
        [None, Some(1.0), Some(0.01)].map(refined);
    assert!(
        trial.ate(&without) > 0.1 && trial.ate(&by_survey) < 0.03,
        "{} {}",
        trial.ate(&without),
        trial.ate(&by_survey)
    );
    assert!(by_phone == without && roughly.is_some());
    let last = &by_survey[119];
    let placed = earth().local(exactly.unwrap().geodetic(last.world_from_lidar.translation));
    assert!(distance(placed, trial.sim.world_from_lidar(last.time).translation) < 0.06);
}
