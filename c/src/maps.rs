//! The local map and the occupancy map for C.

use std::ffi::c_char;

use tilio::LocalMap;
use tilio::occupancy::{DiskMap, OccupancyMap};

use crate::pipeline::TilioPipeline;
use crate::points::TilioPoints;
use crate::status::{TilioStatus, failed, guard, required};
use crate::values::{self, TilioPose, output};

/// The tiled local map and its matchers, without the estimator.
pub struct TilioLocalMap {
    map: LocalMap,
}

/// Where a cloud fits the local map, and how well.
#[repr(C)]
#[derive(Debug, Clone, Copy)]
pub struct TilioAlignment {
    /// The pose that was found.
    pub world_from_cloud: TilioPose,
    /// The pose stopped changing. That can be a wrong minimum, so look at `matched_share` too.
    pub converged: bool,
    /// The share of the points that lie on a mapped surface.
    pub matched_share: f64,
    /// Their RMS distance from it.
    pub residual: f64,
}

/// An occupancy map on disk, with the defaults of `tilio run`.
pub struct TilioOccupancyMap {
    map: DiskMap,
}

/// Makes a local map with the settings in `yaml`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_local_map_new(
    yaml: *const c_char,
    map: *mut *mut TilioLocalMap,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (settings, handle) = unsafe { (values::settings(yaml)?, output("map", map)?) };
        let map = LocalMap::new(settings.local_map_options()).map_err(failed)?;
        handle.write(Box::into_raw(Box::new(TilioLocalMap { map })));
        Ok(())
    })
}

/// Frees it. Null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_local_map_free(map: Option<Box<TilioLocalMap>>) {
    guard(|| {
        drop(map);
        Ok(())
    });
}

/// Adds points in the frame of a sensor at `pose`, and rebuilds the map around that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_local_map_add_new_keyframe(
    map: Option<&mut TilioLocalMap>,
    pose: Option<&TilioPose>,
    points: Option<&TilioPoints>,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let cloud = unsafe { required("points", points)?.positions() }?;
        required("map", map)?.map.add_new_keyframe(&values::pose("pose", pose)?, &cloud);
        Ok(())
    })
}

/// Aligns points in the sensor's frame, from a `guess` within about half a metre and 5 degrees.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_local_map_align(
    map: Option<&mut TilioLocalMap>,
    points: Option<&TilioPoints>,
    guess: Option<&TilioPose>,
    alignment: *mut TilioAlignment,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (cloud, result) =
            unsafe { (required("points", points)?.positions()?, output("alignment", alignment)?) };
        let tilio::Alignment { world_from_cloud, converged, matched_share, residual, .. } =
            required("map", map)?.map.align(&cloud, &values::pose("guess", guess)?);
        result.write(TilioAlignment {
            world_from_cloud: world_from_cloud.into(),
            converged,
            matched_share,
            residual,
        });
        Ok(())
    })
}

/// Makes a map in `folder`, or extends the one that is there, with the settings in `yaml`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_occupancy_map_open(
    folder: *const c_char,
    yaml: *const c_char,
    map: *mut *mut TilioOccupancyMap,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (folder, settings, handle) =
            unsafe { (values::text("folder", folder)?, values::settings(yaml)?, output("map", map)?) };
        let map = DiskMap::open(folder, settings.map_options()).map_err(failed)?;
        handle.write(Box::into_raw(Box::new(TilioOccupancyMap { map })));
        Ok(())
    })
}

/// Frees it. Flush it first, to learn whether it could be saved. Null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_occupancy_map_free(map: Option<Box<TilioOccupancyMap>>) {
    guard(|| {
        drop(map);
        Ok(())
    });
}

/// Adds the scan of the pipeline's last update, unless that is not trusted. A map cannot take a scan back.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_occupancy_map_insert(
    map: Option<&TilioOccupancyMap>,
    pipeline: Option<&TilioPipeline>,
) -> TilioStatus {
    guard(|| {
        let (map, scan) = (&required("map", map)?.map, required("pipeline", pipeline)?.last_scan()?);
        if !scan.estimate.trusted {
            return Ok(());
        }
        scan.world_clouds().iter().try_for_each(|cloud| map.insert_cloud(cloud)).map_err(failed)
    })
}

/// The probability that the voxel at three numbers of `position` is occupied; NaN where the map holds none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_occupancy_map_probability(
    map: Option<&TilioOccupancyMap>,
    position: *const f64,
    probability: *mut f64,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (position, result) =
            unsafe { (values::vector("position", position)?, output("probability", probability)?) };
        let voxel = required("map", map)?.map.voxel(position).map_err(failed)?;
        result.write(voxel.probability().unwrap_or(f64::NAN));
        Ok(())
    })
}

/// Saves what has changed.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_occupancy_map_flush(map: Option<&TilioOccupancyMap>) -> TilioStatus {
    guard(|| required("map", map)?.map.flush().map(drop).map_err(failed))
}
