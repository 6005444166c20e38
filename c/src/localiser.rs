//! [`Localiser`] for C.

use std::ffi::c_char;

use tilio::{Localiser, Site};

use crate::pipeline::TilioPipeline;
use crate::status::{TilioStatus, failed, guard, guard_pending, required};
use crate::values::{self, TilioPose, output};

/// Takes a pipeline's scans, and says where its world lies in a site.
pub struct TilioLocaliser {
    localiser: Localiser,
}

/// Opens the `site` that `tilio run --refine` wrote. The whole of it is searched, unless a pose is suggested.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_localiser_open(
    site: *const c_char,
    localiser: *mut *mut TilioLocaliser,
) -> TilioStatus {
    guard(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let (site, handle) = unsafe { (values::text("site", site)?, output("localiser", localiser)?) };
        let localiser = Localiser::new(Site::open(site).map_err(failed)?, None);
        handle.write(Box::into_raw(Box::new(TilioLocaliser { localiser })));
        Ok(())
    })
}

/// Frees it. Null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_localiser_free(localiser: Option<Box<TilioLocaliser>>) {
    guard(|| {
        drop(localiser);
        Ok(())
    });
}

/// Says about where the LiDAR is at the next scan.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_localiser_suggest(
    localiser: Option<&mut TilioLocaliser>,
    site_from_lidar: Option<&TilioPose>,
) -> TilioStatus {
    guard(|| {
        required("localiser", localiser)?
            .localiser
            .suggest(values::pose("site_from_lidar", site_from_lidar)?);
        Ok(())
    })
}

/// Takes the pipeline's last update, be that a pose or a restart. It is pending until the place is found.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn tilio_localiser_add(
    localiser: Option<&mut TilioLocaliser>,
    pipeline: Option<&TilioPipeline>,
    site_from_world: *mut TilioPose,
) -> TilioStatus {
    guard_pending(|| {
        // SAFETY: the caller keeps the contract for each pointer.
        let result = unsafe { output("site_from_world", site_from_world) }?;
        let localiser = &mut required("localiser", localiser)?.localiser;
        match required("pipeline", pipeline)?.last_scan() {
            Ok(scan) => localiser.add(scan).map_err(failed)?,
            Err(_) => localiser.restart(),
        }
        let Some(pose) = localiser.site_from_world() else { return Ok(None) };
        result.write(pose.into());
        Ok(Some(()))
    })
}
