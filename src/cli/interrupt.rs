//! Ctrl-C and SIGTERM. A command that can finish its files asks for a first one to be only noted.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// The shell's status for a process that Ctrl-C has killed.
const KILLED: i32 = 130;
/// `timeout` and `ros2 launch` deliver one stop as two signals, so those within this time are one.
const SAME_STOP: Duration = Duration::from_secs(1);

static IS_DEFERRED: AtomicBool = AtomicBool::new(false);
static FIRST_SIGNAL: OnceLock<Instant> = OnceLock::new();

pub fn install() -> Result<(), ctrlc::Error> {
    ctrlc::set_handler(|| {
        let is_repeated = FIRST_SIGNAL.get_or_init(Instant::now).elapsed() > SAME_STOP;
        if is_repeated || !IS_DEFERRED.load(Ordering::Relaxed) {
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
    FIRST_SIGNAL.get().is_some()
}
