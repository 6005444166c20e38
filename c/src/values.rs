//! Poses, texts and settings, from C's form to the library's.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;

use tilio::Pose;
use tilio::settings::Settings;

use crate::status::{Result, bad_argument, failed, required};

/// A rigid transform.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct TilioPose {
    /// x, y and z.
    pub translation: [f64; 3],
    /// A quaternion of length 1: x, y, z and w.
    pub rotation: [f64; 4],
}

impl From<Pose> for TilioPose {
    fn from(Pose { translation, rotation }: Pose) -> Self {
        Self { translation, rotation }
    }
}

pub(crate) fn pose(name: &str, pose: Option<&TilioPose>) -> Result<Pose> {
    let TilioPose { translation, rotation } = *required(name, pose)?;
    let length = rotation.iter().map(|part| part * part).sum::<f64>().sqrt();
    if (length - 1.0).abs() < 1e-3 && translation.iter().all(|part| part.is_finite()) {
        Ok(Pose { translation, rotation: rotation.map(|part| part / length) })
    } else {
        Err(bad_argument(format!("`{name}` must be finite, with a quaternion of length 1")))
    }
}

/// Where a result goes. C may pass memory that holds nothing yet.
pub(crate) unsafe fn output<'a, T>(name: &str, pointer: *mut T) -> Result<&'a mut MaybeUninit<T>> {
    // SAFETY: the caller gives null, or a pointer that is valid for writing a `T`.
    required(name, unsafe { pointer.cast::<MaybeUninit<T>>().as_mut() })
}

pub(crate) unsafe fn vector(name: &str, pointer: *const f64) -> Result<[f64; 3]> {
    // SAFETY: the caller gives null, or a pointer to three numbers.
    required(name, unsafe { pointer.cast::<[f64; 3]>().as_ref() }).copied()
}

pub(crate) unsafe fn text<'a>(name: &str, pointer: *const c_char) -> Result<&'a str> {
    required(name, (!pointer.is_null()).then_some(()))?;
    // SAFETY: it is not null, so the caller has ended it with a zero.
    unsafe { CStr::from_ptr(pointer) }.to_str().map_err(|_| bad_argument(format!("`{name}` is not UTF-8")))
}

pub(crate) unsafe fn settings(yaml: *const c_char) -> Result<Settings> {
    // SAFETY: the caller's promise for `yaml` is passed on.
    Settings::from_yaml(unsafe { text("yaml", yaml) }?).map_err(failed)
}
