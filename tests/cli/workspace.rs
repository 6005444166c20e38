//! A scratch folder with a simulated bag, in which the binary is run.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use crate::bag_writer::{self, Compression, Container, Message};
use crate::sim::{self, Motion, Scene, Sim};
use crate::sim_bag;

pub const SECONDS: f64 = 2.0;
pub const SCANS: usize = 20;

pub fn walk() -> Sim {
    let mut sim = Sim::new(Scene::yard(3), Motion::hand_held(1.5));
    sim.imu_from_lidar = sim::pose([0.1, -0.05, 0.2], [0.0, 0.0, 90.0]);
    sim.lidar.columns = 240;
    sim
}

pub struct Workspace(TempDir);

impl Workspace {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Holds `walk.bag` and `truth.tum`.
    pub fn with_walk() -> Self {
        let workspace = Self::empty();
        workspace.write_bag("walk.bag", &sim_bag::messages(&walk(), SECONDS));
        workspace.write("truth.tum", &sim_bag::truth(&walk(), SECONDS));
        workspace
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write_bag(&self, name: &str, messages: &[Message]) {
        bag_writer::write(&self.path(name), Container::Ros1(Compression::None), messages);
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    /// Every file under `folder`, by its path from there.
    pub fn files(&self, folder: &str) -> BTreeMap<PathBuf, Vec<u8>> {
        fn visit(root: &Path, folder: &Path, files: &mut BTreeMap<PathBuf, Vec<u8>>) {
            for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                if path.is_dir() {
                    visit(root, &path, files);
                } else {
                    files.insert(path.strip_prefix(root).unwrap().into(), fs::read(&path).unwrap());
                }
            }
        }
        let mut files = BTreeMap::new();
        visit(&self.path(folder), &self.path(folder), &mut files);
        files
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tilio"));
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command
    }

    /// The stdout of a command that must succeed.
    #[track_caller]
    pub fn succeed(&self, arguments: &str) -> String {
        String::from_utf8(self.finish(arguments, 0).stdout).unwrap()
    }

    /// The stderr of a command that must end with `status`.
    #[track_caller]
    pub fn fail(&self, arguments: &str, status: i32) -> String {
        String::from_utf8(self.finish(arguments, status).stderr).unwrap()
    }

    #[track_caller]
    fn finish(&self, arguments: &str, status: i32) -> Output {
        let output = self.command(arguments).output().unwrap();
        assert_eq!(
            output.status.code(),
            Some(status),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output
    }
}
