//! How a call ends. No panic crosses into C.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// How a call has ended. Errors are negative, and `tilio_last_error` describes them.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TilioStatus {
    /// It is done, and its results are written.
    Ok = 0,
    /// There is no result yet, and nothing was written.
    Pending = 1,
    /// An argument is null or out of range. Nothing has changed.
    BadArgument = -1,
    /// The settings were refused, or a file cannot be used.
    Failed = -2,
    /// A fault in tilio. Free the handle.
    Panicked = -3,
}

pub(crate) struct Error(TilioStatus, String);

pub(crate) type Result<T> = std::result::Result<T, Error>;

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

pub(crate) fn bad_argument(problem: impl Display) -> Error {
    Error(TilioStatus::BadArgument, problem.to_string())
}

pub(crate) fn failed(problem: impl Display) -> Error {
    Error(TilioStatus::Failed, problem.to_string())
}

pub(crate) fn required<T>(name: &str, pointer: Option<T>) -> Result<T> {
    pointer.ok_or_else(|| bad_argument(format!("`{name}` is null")))
}

/// Runs a call that always has its result.
pub(crate) fn guard(call: impl FnOnce() -> Result<()>) -> TilioStatus {
    guard_pending(|| call().map(Some))
}

/// Runs a call that gives `None` while it has no result.
pub(crate) fn guard_pending(call: impl FnOnce() -> Result<Option<()>>) -> TilioStatus {
    let Error(status, message) = match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(Some(()))) => return TilioStatus::Ok,
        Ok(Ok(None)) => return TilioStatus::Pending,
        Ok(Err(error)) => error,
        Err(panic) => {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Error(TilioStatus::Panicked, format!("a fault in tilio: {}", text.unwrap_or("unknown")))
        }
    };
    LAST_ERROR.set(c_string(&message));
    status
}

pub(crate) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// The message of this thread's last error. It is valid until the next error on this thread.
#[unsafe(no_mangle)]
pub extern "C" fn tilio_last_error() -> *const c_char {
    LAST_ERROR.with_borrow(|message| message.as_ptr())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_with_its_message() {
        assert_eq!(guard(|| panic!("too {}", 1 + 1)), TilioStatus::Panicked);
        assert_eq!(LAST_ERROR.take().to_str(), Ok("a fault in tilio: too 2"));
    }
}
