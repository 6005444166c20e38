use std::collections::BTreeMap;
use std::fs;

use super::*;
use crate::occupancy::files::faults;

const RESULTS: [&str; 6] = [
    SUMMARY,
    TRAJECTORY,
    "site/site.json",
    "site/tile_0_0_0.bin",
    "map/metadata.json",
    "map/tile_0_0_0/octree.bt",
];
const STRAY: [&str; 3] = ["notes.txt", "site/.DS_Store", "map/tile_0_0_0/photo.jpg"];

fn write(folder: &Path, names: &[&str], text: &str) {
    for path in names.iter().map(|name| folder.join(name)) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
}

/// Each file under `folder` but the locks and the manifest, and its text.
fn contents(folder: &Path) -> BTreeMap<PathBuf, String> {
    let mut all = BTreeMap::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            all.extend(contents(&path));
        } else if !path.ends_with(".lock") && !path.ends_with(MANIFEST) {
            all.insert(path.clone(), fs::read_to_string(path).unwrap());
        }
    }
    all
}

fn open(out: &Path) -> Result<OutputFolder, OutputError> {
    let extras = Extras { map: true, site: true, ..Extras::default() };
    OutputFolder::open(out, &Settings::default(), &Request { force: true, extras, inputs: Vec::new() })
}

fn replace(out: &Path) -> Result<(), OutputError> {
    let folder = open(out)?;
    write(folder.path(), &RESULTS, "new");
    folder.publish()
}

#[test]
fn a_run_that_is_cut_off_at_any_step_leaves_one_whole_set_of_results() {
    for step in 0.. {
        let out = tempfile::tempdir().unwrap();
        write(out.path(), &RESULTS, "old");
        Manifest::of_any_run().write(out.path()).unwrap();
        write(out.path(), &STRAY, "stray");
        let (outcome, _) = faults::failing(step..usize::MAX, || replace(out.path()));
        let count = |text: &str| contents(out.path()).values().filter(|it| *it == text).count();
        assert!(count("old").max(count("new")) == RESULTS.len(), "step {step}");

        // The next run puts that set in its place.
        open(out.path()).unwrap().discard().unwrap();
        let text = if count("old") > 0 { "old" } else { "new" };
        let results = RESULTS.map(|name| (out.path().join(name), text.to_owned()));
        let stray = STRAY.map(|name| (out.path().join(name), "stray".to_owned()));
        assert_eq!(contents(out.path()), results.into_iter().chain(stray).collect(), "step {step}");
        if outcome.is_ok() {
            assert!(text == "new" && step > 20);
            break;
        }
    }
}

#[cfg(unix)]
#[test]
fn no_link_is_followed_and_an_unfinished_site_is_removed() {
    let [out, other] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    write(other.path(), &RESULTS, "another run's");
    let before = contents(other.path());
    write(out.path(), &["site.77.part/tile_1_0_0.bin", "map/metadata.json"], "old");
    for name in [SITE_FOLDER, TRAJECTORY, "map/tile_0_0_0"] {
        std::os::unix::fs::symlink(other.path().join(name), out.path().join(name)).unwrap();
    }
    Manifest::of_any_run().write(out.path()).unwrap();
    replace(out.path()).unwrap();
    assert_eq!(contents(other.path()), before);
    assert_eq!(Vec::from_iter(contents(out.path()).into_values()), ["new"; RESULTS.len()]);
}

#[cfg(unix)]
#[test]
fn two_runs_do_not_share_a_folder() {
    let out = tempfile::tempdir().unwrap();
    let first = open(out.path()).unwrap();
    assert!(matches!(open(out.path()), Err(OutputError::InUse(_))));
    drop(first);
    open(out.path()).unwrap();
}
