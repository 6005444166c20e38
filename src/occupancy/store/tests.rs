//! Every write, sync and rename fails in turn: once, as a hiccup, and for good, as a full disk or a crash.

use super::*;
use crate::occupancy::files::faults::failing;
use crate::occupancy::{DiskMap, MapOptions, OccupancyMap, Selection, VoxelState};

/// In three tiles. The first two are saved before the save under test; the third is new.
const POINTS: [[f64; 3]; 3] = [[1.0, 1.0, 1.0], [-1.0, 1.0, 1.0], [1.0, 11.0, 1.0]];
const BEFORE: [u32; 3] = [1, 1, 0];
const AFTER: [u32; 3] = [4, 4, 3];

/// A map whose three dirty tiles differ from the disk in both files.
fn about_to_save(folder: &Path) -> DiskMap {
    let map = DiskMap::open(folder, MapOptions::default()).unwrap();
    map.update(&POINTS[..2], &[255.0; 2], &[true; 2]).unwrap();
    map.flush().unwrap();
    (0..3).for_each(|_| map.update(&POINTS, &[0.0; 3], &[false; 3]).unwrap());
    map
}

fn counts(map: &DiskMap) -> [u32; 3] {
    map.tile_indices().into_iter().for_each(|tile| map.verify_tile(tile).unwrap());
    POINTS.map(|point| match map.voxel(point).unwrap() {
        VoxelState::Observed { count, .. } => count,
        _ => 0,
    })
}

/// What one save does, in order.
fn steps() -> Vec<(&'static str, PathBuf)> {
    let folder = tempfile::tempdir().unwrap();
    let map = about_to_save(folder.path());
    let steps = failing(0..0, || map.flush().unwrap()).1.into_iter();
    steps.map(|(action, path)| (action, path.strip_prefix(&folder).unwrap().into())).collect()
}

/// Stops every change from `step` on, so that not even the clean-up runs.
fn crash_at(step: usize, folder: &Path) {
    let map = about_to_save(folder);
    assert!(failing(step..usize::MAX, move || map.flush()).0.is_err());
}

#[test]
fn everything_is_synced_before_the_commit_and_after_the_moves() {
    let steps = steps();
    let at = |action, path: &Path| steps.iter().rposition(|step| *step == (action, path.into())).unwrap();
    let commit = at("replace", SAVED.as_ref());
    for (step, (action, path)) in steps.iter().enumerate() {
        match *action {
            "write" => assert!(step < at("sync", path) && at("sync", path) < at("sync", SAVING.as_ref())),
            "replace" if step != commit => {
                assert!(commit + 1 < step && step < at("sync", path.parent().unwrap()))
            }
            _ => {}
        }
    }
    assert_eq!(at("sync", SAVING.as_ref()), commit - 1);
    assert_eq!(steps[commit + 1], ("sync", PathBuf::new()));
    assert_eq!(steps.iter().filter(|step| step.0 == "write").count(), 7);
}

#[test]
fn a_save_that_fails_at_any_step_is_an_error_and_can_be_repeated() {
    for step in 0..steps().len() {
        let folder = tempfile::tempdir().unwrap();
        let map = about_to_save(folder.path());
        assert!(matches!(failing(step..step + 1, || map.flush()).0, Err(MapError::Io { .. })), "step {step}");
        assert_eq!(counts(&map), AFTER);
        assert_eq!(map.flush().unwrap().len(), 3);
        assert_eq!(counts(&DiskMap::open_read_only(&folder).unwrap()), AFTER);
    }
}

#[test]
fn a_crash_at_any_step_leaves_all_tiles_old_or_all_new() {
    let steps = steps();
    let commit = steps.iter().position(|step| *step == ("replace", SAVED.into())).unwrap();
    for step in 0..steps.len() {
        let folder = tempfile::tempdir().unwrap();
        crash_at(step, folder.path());
        let expected = if step > commit { AFTER } else { BEFORE };
        assert_eq!(counts(&DiskMap::open_read_only(&folder).unwrap()), expected, "step {step}");
        assert_eq!(counts(&DiskMap::recover(&folder).unwrap()), expected, "step {step}");
        assert!(!folder.path().join(SAVING).exists() && !folder.path().join(SAVED).exists());
        assert_eq!(folder.path().join("tile_0_1_0").exists(), step > commit);
    }
}

#[test]
fn a_crash_during_recovery_is_recovered_from() {
    let first_move =
        steps().iter().position(|step| step.1.ends_with(TREE_FILE) && step.0 == "replace").unwrap();
    for step in 0.. {
        let folder = tempfile::tempdir().unwrap();
        crash_at(first_move, folder.path());
        let recovered = failing(step..usize::MAX, || DiskMap::recover(&folder).is_ok()).0;
        assert_eq!(counts(&DiskMap::recover(&folder).unwrap()), AFTER);
        if recovered {
            return assert!(step > 5);
        }
    }
}

#[test]
fn on_a_full_disk_tiles_stay_in_memory_until_there_is_room() {
    let folder = tempfile::tempdir().unwrap();
    let map = DiskMap::open(&folder, MapOptions { cache_size: Some(1), ..MapOptions::default() }).unwrap();
    let error = failing(0..usize::MAX, || map.update(&POINTS, &[255.0; 3], &[true; 3])).0.unwrap_err();
    assert!(matches!(error, MapError::Io { cause, .. } if cause.kind() == std::io::ErrorKind::StorageFull));
    assert_eq!((map.cached_tile_count(), map.take_saved().len()), (3, 0));

    map.update(&POINTS[..1], &[255.0], &[true]).unwrap();
    assert_eq!(map.cached_tile_count(), 1);
    drop(map);
    assert_eq!(counts(&DiskMap::open_read_only(&folder).unwrap()), [2, 1, 1]);
}

#[test]
fn an_export_that_fails_at_any_step_leaves_the_earlier_file() {
    let (folder, out) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (map, path) = (about_to_save(folder.path()), out.path().join("map.ply"));
    let export = || map.export(&path, &Selection::all().above(0.0), &mut |_, _| {});
    for step in 0..failing(0..0, export).1.len() {
        fs::write(&path, "earlier").unwrap();
        assert!(failing(step..step + 1, export).0.is_err());
        assert_eq!(files::list(out.path()).unwrap(), ["map.ply"]);
        assert_eq!(fs::read(&path).unwrap(), b"earlier");
    }
}

#[test]
#[cfg(feature = "bag")]
fn removing_a_map_waits_for_its_writer_and_spares_other_files() {
    let folder = tempfile::tempdir().unwrap();
    let map = about_to_save(folder.path());
    fs::write(folder.path().join("tile_0_0_0/notes.txt"), "mine").unwrap();
    assert!(matches!(remove_map(folder.path()), Err(MapError::Locked(_))));
    drop(map);
    remove_map(folder.path()).unwrap();
    assert_eq!(files::list(folder.path()).unwrap(), ["tile_0_0_0"]);
    assert_eq!(files::list(&folder.path().join("tile_0_0_0")).unwrap(), ["notes.txt"]);
}
