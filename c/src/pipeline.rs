//! [`Pipeline`] for C.

use std::ffi::{CString, c_char};
use std::time::Duration;

use tilio::{ImuSample, Pipeline, Registration, Scan, Timestamp, Update, Verdict, WheelSample};

use crate::points::TilioPoints;
use crate::status::{Result, TilioStatus, bad_argument, c_string, failed, guard, guard_pending, required};
use crate::values::{self, TilioPose, output};

/// Turns IMU samples and scans into poses, with the repairs, the checks and the calibration of `tilio run`.
pub struct TilioPipeline {
    pipeline: Pipeline,
    /// The scan of the last update, for the maps and the localiser.
    last: Option<Box<Registration>>,
    warnings: CString,
}

impl TilioPipeline {
    pub(crate) fn last_scan(&self) -> Result<&Registration> {
        self.last.as_deref().ok_or_else(|| bad_argument("the pipeline's last update was not a pose"))
    }
}

/// A scan's pose, or the news that earlier poses are replaced.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct TilioUpdate {
    /// If so, the scans after `stamp` are given again with better poses, and the other fields are zero.
    pub is_restart: bool,
    /// The scan fitted the map. If not, the pose is a prediction.
    pub trusted: bool,
    /// The scan's end.
    pub stamp: i64,
    /// The world's z points up when there is an IMU.
    pub world_from_lidar: TilioPose,
    /// Of the position and then the rotation, along the world's axes.
    pub covariance: [[f64; 6]; 6],
    /// Along the world's axes.
    pub velocity: [f64; 3],
    /// An estimate from above of the position's error.
    pub error_bound: f64,
}

/// Whether the poses so far can be used.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TilioVerdict {
    /// Track was held throughout.
    Good = 0,
    /// Some stretch rests on too little.
    Doubtful = 1,
    /// The trajectory is broken somewhere.
    Lost = 2,
}

impl From<&Update> for TilioUpdate {
    fn from(update: &Update) -> Self {
        match update {
            Update::Registered(registration) => {
                let estimate = &registration.estimate;
                Self {
                    is_restart: false,
                    trusted: estimate.trusted,
                    stamp: estimate.time.nanos(),
                    world_from_lidar: estimate.world_from_lidar.into(),
                    covariance: estimate.covariance,
                    velocity: estimate.velocity,
                    error_bound: estimate.error_bound,
                }
            }
            Update::Restarted { from, .. } => {
                Self { is_restart: true, stamp: from.nanos(), ..Self::default() }
            }
            _ => unreachable!("this crate is built with the library, and knows each of its updates"),
        }
    }
}

/// Makes a pipeline. `yaml` has any of the keys that `tilio config` prints, and may be empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_new(
    yaml: *const c_char,
    pipeline: *mut *mut TilioPipeline,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (settings, handle) = unsafe { (values::settings(yaml)?, output("pipeline", pipeline)?) };
        let pipeline = Pipeline::new(&settings).map_err(failed)?;
        handle.write(Box::into_raw(Box::new(TilioPipeline {
            pipeline,
            last: None,
            warnings: CString::default(),
        })));
        Ok(())
    })
}

/// Frees it. Null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_pipeline_free(pipeline: Option<Box<TilioPipeline>>) {
    guard(|| {
        drop(pipeline);
        Ok(())
    });
}

/// Adds an IMU sample: three numbers of specific force and three of turn rate, in the driver's units.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_push_imu(
    pipeline: Option<&mut TilioPipeline>,
    stamp: i64,
    accel: *const f64,
    gyro: *const f64,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (accel, gyro) = unsafe { (values::vector("accel", accel)?, values::vector("gyro", gyro)?) };
        required("pipeline", pipeline)?.pipeline.push_imu(ImuSample::new(
            Timestamp::from_nanos(stamp),
            accel,
            gyro,
        ));
        Ok(())
    })
}

/// Adds a scan, or a part of one. The points are copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_push_scan(
    pipeline: Option<&mut TilioPipeline>,
    stamp: i64,
    points: Option<&TilioPoints>,
) -> TilioStatus {
    guard(|| {
        let stamp = Timestamp::from_nanos(stamp);
        // SAFETY: the caller keeps the contract for each pointer.
        let points = unsafe { required("points", points)?.read(stamp) }?;
        required("pipeline", pipeline)?.pipeline.push_scan(Scan::new(stamp, points));
        Ok(())
    })
}

/// Adds a reading of the wheels: three numbers of velocity along the LiDAR's axes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_push_wheels(
    pipeline: Option<&mut TilioPipeline>,
    stamp: i64,
    velocity: *const f64,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let velocity = unsafe { values::vector("velocity", velocity) }?;
        required("pipeline", pipeline)?
            .pipeline
            .push_wheels(WheelSample::new(Timestamp::from_nanos(stamp), velocity));
        Ok(())
    })
}

/// Adds another system's pose of the LiDAR, in any frame, as the guess for the scans around it.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_pipeline_push_prior(
    pipeline: Option<&mut TilioPipeline>,
    stamp: i64,
    pose: Option<&TilioPose>,
) -> TilioStatus {
    guard(|| {
        required("pipeline", pipeline)?
            .pipeline
            .push_prior(Timestamp::from_nanos(stamp), values::pose("pose", pose)?);
        Ok(())
    })
}

/// Says that the input has ended, so that `tilio_pipeline_pop` gives all that is left.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_pipeline_finish(pipeline: Option<&mut TilioPipeline>) -> TilioStatus {
    guard(|| {
        required("pipeline", pipeline)?.pipeline.finish();
        Ok(())
    })
}

/// Does the work for the next update. It is pending if more input is needed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_pop(
    pipeline: Option<&mut TilioPipeline>,
    update: *mut TilioUpdate,
) -> TilioStatus {
    guard_pending(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (handle, result) = (required("pipeline", pipeline)?, unsafe { output("update", update) }?);
        let Some(update) = handle.pipeline.pop() else { return Ok(None) };
        result.write(TilioUpdate::from(&update));
        handle.last = if let Update::Registered(registration) = update { Some(registration) } else { None };
        Ok(Some(()))
    })
}

/// The LiDAR's pose at `stamp`, carried on from the last scan by the IMU. It is pending before that scan's end.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_pose_at(
    pipeline: Option<&TilioPipeline>,
    stamp: i64,
    pose: *mut TilioPose,
) -> TilioStatus {
    guard_pending(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let result = unsafe { output("pose", pose) }?;
        let Some(pose) = required("pipeline", pipeline)?.pipeline.pose_at(Timestamp::from_nanos(stamp))
        else {
            return Ok(None);
        };
        result.write(pose.into());
        Ok(Some(()))
    })
}

/// The newest pose, which is a rough one until the first update. It is pending before the first scan.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_latest_pose(
    pipeline: Option<&mut TilioPipeline>,
    stamp: *mut i64,
    pose: *mut TilioPose,
) -> TilioStatus {
    guard_pending(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (stamp, pose) = unsafe { (output("stamp", stamp)?, output("pose", pose)?) };
        let Some((time, latest)) = required("pipeline", pipeline)?.pipeline.latest_pose() else {
            return Ok(None);
        };
        stamp.write(time.nanos());
        pose.write(latest.into());
        Ok(Some(()))
    })
}

/// Poses up to `stamp` are final: no restart will reach them. It is pending while none is.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_final_until(
    pipeline: Option<&TilioPipeline>,
    stamp: *mut i64,
) -> TilioStatus {
    guard_pending(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let stamp = unsafe { output("stamp", stamp) }?;
        let Some(time) = required("pipeline", pipeline)?.pipeline.final_until() else { return Ok(None) };
        stamp.write(time.nanos());
        Ok(Some(()))
    })
}

/// Says where the LiDAR is: the next new scan gets this pose, and later ones go on from it.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_pipeline_set_pose(
    pipeline: Option<&mut TilioPipeline>,
    pose: Option<&TilioPose>,
) -> TilioStatus {
    guard(|| {
        required("pipeline", pipeline)?.pipeline.set_pose(values::pose("pose", pose)?);
        Ok(())
    })
}

/// Forgets the track, the map and all input, but keeps the mounting and the clock offset that were found.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_pipeline_reset(pipeline: Option<&mut TilioPipeline>) -> TilioStatus {
    guard(|| {
        let handle = required("pipeline", pipeline)?;
        handle.pipeline.reset();
        handle.last = None;
        Ok(())
    })
}

/// While a scan takes longer than these `seconds`, fewer of its points are matched. Zero, the default, matches all.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_pipeline_set_time_budget(
    pipeline: Option<&mut TilioPipeline>,
    seconds: f64,
) -> TilioStatus {
    guard(|| {
        let budget = Duration::try_from_secs_f64(seconds).map_err(bad_argument)?;
        required("pipeline", pipeline)?.pipeline.set_time_budget((!budget.is_zero()).then_some(budget));
        Ok(())
    })
}

/// The verdict so far, and the warnings as a JSON list. That text is valid until the next such call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_pipeline_verdict(
    pipeline: Option<&mut TilioPipeline>,
    verdict: *mut TilioVerdict,
    warnings: *mut *const c_char,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (verdict, warnings) = unsafe { (output("verdict", verdict)?, output("warnings", warnings)?) };
        let handle = required("pipeline", pipeline)?;
        handle.warnings = c_string(&serde_json::to_string(&handle.pipeline.warnings()).map_err(failed)?);
        warnings.write(handle.warnings.as_ptr());
        verdict.write(match handle.pipeline.verdict() {
            Verdict::Good => TilioVerdict::Good,
            Verdict::Lost => TilioVerdict::Lost,
            _ => TilioVerdict::Doubtful,
        });
        Ok(())
    })
}
