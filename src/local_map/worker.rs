//! Adds keyframes on another thread. The map itself travels there and back, so there is no lock.

use std::sync::Arc;
use std::thread;

use crossbeam_channel::{Receiver, Sender, bounded};
use nalgebra::Vector3;

use super::TiledMap;

struct Job {
    map: Box<TiledMap>,
    robot: Vector3<f64>,
    cloud: Arc<Vec<Vector3<f64>>>,
}

#[derive(Debug)]
pub(crate) struct MapWorker {
    /// `None` while the thread has it.
    map: Option<Box<TiledMap>>,
    jobs: Sender<Job>,
    done: Receiver<Box<TiledMap>>,
}

impl MapWorker {
    pub fn new(map: TiledMap) -> Self {
        let (jobs, inbox) = bounded::<Job>(1);
        let (outbox, done) = bounded(1);
        thread::spawn(move || {
            for Job { mut map, robot, cloud } in inbox {
                map.add_new_keyframe(robot, &cloud);
                // An error means that the owner is gone, and then `inbox` ends too.
                outbox.send(map).ok();
            }
        });
        Self { map: Some(Box::new(map)), jobs, done }
    }

    /// Starts adding a keyframe, and returns at once.
    pub fn add_new_keyframe(&mut self, robot: Vector3<f64>, cloud: Arc<Vec<Vector3<f64>>>) {
        let map = self.take();
        self.jobs.send(Job { map, robot, cloud }).expect("the map thread outlives its owner");
    }

    /// The map, once every keyframe is in it.
    pub fn fresh(&mut self) -> &mut TiledMap {
        let map = self.take();
        self.map.insert(map)
    }

    fn take(&mut self) -> Box<TiledMap> {
        self.map.take().unwrap_or_else(|| self.done.recv().expect("the map thread outlives its owner"))
    }
}

/// Freeing thousands of tiles takes milliseconds that the owner need not wait for.
impl Drop for MapWorker {
    fn drop(&mut self) {
        if let Some(map) = self.map.take() {
            thread::spawn(move || drop(map));
        }
    }
}
