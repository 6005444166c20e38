//! Ctrl-C and SIGTERM. A command that can finish its files asks for a first one to be only noted.

use std::sync::atomic::{AtomicBool, Ordering};

/// The shell's status for a process that Ctrl-C has killed.
const KILLED: i32 = 130;

static IS_DEFERRED: AtomicBool = AtomicBool::new(false);
static IS_REQUESTED: AtomicBool = AtomicBool::new(false);

pub fn install() -> Result<(), ctrlc::Error> {
    ctrlc::set_handler(|| {
        if IS_REQUESTED.swap(true, Ordering::Relaxed) || !IS_DEFERRED.load(Ordering::Relaxed) {
            tilio::remove_temporary_files();
            std::process::exit(KILLED);
        }
    })
}

/// From now on, only a second Ctrl-C ends the process.
pub fn defer() {
    IS_DEFERRED.store(true, Ordering::Relaxed);
}

pub fn is_requested() -> bool {
    IS_REQUESTED.load(Ordering::Relaxed)
}
