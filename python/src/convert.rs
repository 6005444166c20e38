//! Between Python's values and the library's.

use std::fmt::Display;
use std::path::PathBuf;

use nalgebra::{Isometry3, Matrix4, Quaternion, Rotation3, UnitQuaternion};
use numpy::ndarray::{ArrayView2, Dimension, Ix2};
use numpy::prelude::*;
use numpy::{Element, PyArray, PyArray1, PyArray2, PyArray3, PyReadonlyArray, PyUntypedArray};
use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use tilio::settings::Settings;
use tilio::{Pose, Timestamp};

pub type Any<'py> = Bound<'py, PyAny>;
pub type Matrix<'py, T = f64> = Bound<'py, PyArray2<T>>;

pub fn error(problem: impl Display) -> PyErr {
    crate::Error::new_err(problem.to_string())
}

/// From a mapping, a YAML file's path, or `None`.
pub fn settings(value: Option<&Any>) -> PyResult<Settings> {
    let Some(value) = value else { return Ok(Settings::default()) };
    if let Ok(file) = value.extract::<PathBuf>() {
        return Settings::load(Some(&file), &[]).map_err(error);
    }
    let yaml = value.py().import("tilio._yaml")?.call_method1("dump", (value,))?;
    Settings::from_yaml(&yaml.extract::<String>()?).map_err(error)
}

/// An object that has threads of its own cannot be used in another process than the one that `made` it.
pub fn require_process(made: u32, class: &str) -> PyResult<()> {
    if made == std::process::id() {
        Ok(())
    } else {
        Err(error(format!("this {class} was made before a fork. Make one in each process")))
    }
}

/// A broadcast array can claim more numbers than any memory holds, and Rust would abort on copying them.
fn require_memory(name: &str, shape: &[usize]) -> PyResult<()> {
    let count = shape.iter().fold(1_usize, |count, &length| count.saturating_mul(length));
    let mut room = Vec::<f64>::new();
    if count > 1 << 24 && std::hint::black_box(&mut room).try_reserve(count.saturating_mul(2)).is_err() {
        return Err(PyMemoryError::new_err(format!(
            "`{name}` has the shape {shape:?}, which is more than the memory holds"
        )));
    }
    Ok(())
}

/// From one path or several.
pub fn paths(value: &Any) -> PyResult<Vec<PathBuf>> {
    value
        .extract()
        .map(|path| vec![path])
        .or_else(|_| value.try_iter()?.map(|path| path?.extract()).collect())
}

/// As `json.loads` gives it.
pub fn plain<'py>(py: Python<'py>, value: &impl serde::Serialize) -> PyResult<Any<'py>> {
    py.import("json")?.call_method1("loads", (serde_json::to_string(value).map_err(error)?,))
}

/// Numbers of any type and strides. They are copied only if they are not aligned `T`s. `shape` has `None` for any length.
pub fn numbers<'py, T: Element, D: Dimension>(
    name: &str,
    value: &Any<'py>,
    shape: &[Option<usize>],
) -> PyResult<PyReadonlyArray<'py, T, D>> {
    let fits = |lengths: &[usize]| {
        lengths.len() == shape.len()
            && lengths.iter().zip(shape).all(|(&length, wanted)| wanted.is_none_or(|it| it == length))
    };
    // NumPy's own conversions take microseconds, which adds up at an IMU's rate.
    if let Some(array) = value.cast::<PyArray<T, D>>().ok().filter(|it| it.is_aligned() && fits(it.shape())) {
        require_memory(name, array.shape())?;
        return Ok(array.try_readonly()?);
    }
    let numpy = value.py().import("numpy")?;
    let array = numpy.call_method1("asarray", (value,))?.cast_into::<PyUntypedArray>()?;
    if !b"fiu".contains(&array.dtype().kind()) {
        return Err(PyTypeError::new_err(format!("`{name}` must hold real numbers, not {}", array.dtype())));
    }
    if !fits(array.shape()) {
        let wanted =
            Vec::from_iter(shape.iter().map(|length| length.map_or("N".into(), |it| it.to_string())));
        let text = format!("`{name}` must have the shape [{}], not {:?}", wanted.join(", "), array.shape());
        return Err(PyValueError::new_err(text));
    }
    require_memory(name, array.shape())?;
    numpy.call_method1("require", (array, numpy::dtype::<T>(value.py()), "A"))?.extract()
}

pub fn rows<T: Copy>(array: ArrayView2<T>) -> impl Iterator<Item = [T; 3]> {
    (0..array.nrows()).map(move |row| [array[(row, 0)], array[(row, 1)], array[(row, 2)]])
}

pub fn points(name: &str, value: &Any) -> PyResult<Vec<[f64; 3]>> {
    Ok(rows(numbers(name, value, &[None, Some(3)])?.as_array()).collect())
}

pub fn vector(name: &str, value: &Any) -> PyResult<[f64; 3]> {
    let array = numbers::<f64, numpy::Ix1>(name, value, &[Some(3)])?;
    Ok([0, 1, 2].map(|index| array.as_array()[index]))
}

pub fn pose(name: &str, value: &Any) -> PyResult<Pose> {
    let array = numbers::<f64, Ix2>(name, value, &[Some(4), Some(4)])?;
    let matrix = Matrix4::from_fn(|row, column| array.as_array()[(row, column)]);
    let rotation = matrix.fixed_view::<3, 3>(0, 0).into_owned();
    if !rotation.is_special_orthogonal(1e-3) || !matrix.iter().all(|x| x.is_finite()) {
        return Err(PyValueError::new_err(format!("`{name}` must be a rigid transform")));
    }
    let rotation = UnitQuaternion::from(Rotation3::from_matrix_unchecked(rotation)).normalize();
    Ok(Pose { translation: matrix.column(3).xyz().into(), rotation: rotation.coords.into() })
}

/// By rows.
fn elements(pose: &Pose) -> [[f64; 4]; 4] {
    let rotation = UnitQuaternion::from_quaternion(Quaternion::from(pose.rotation));
    Isometry3::from_parts(pose.translation.into(), rotation).to_matrix().transpose().into()
}

/// Takes over the memory of `rows`.
pub fn matrix<T: Element, const N: usize>(py: Python<'_>, rows: Vec<[T; N]>) -> PyResult<Matrix<'_, T>> {
    let shape = [rows.len(), N];
    PyArray1::from_vec(py, rows.into_flattened()).reshape(shape)
}

pub fn pose_matrix<'py>(py: Python<'py>, pose: &Pose) -> PyResult<Matrix<'py>> {
    matrix(py, elements(pose).into())
}

pub fn pose_matrices<'py>(py: Python<'py>, poses: &[Pose]) -> PyResult<Bound<'py, PyArray3<f64>>> {
    PyArray1::from_iter(py, poses.iter().flat_map(elements).flatten()).reshape([poses.len(), 4, 4])
}

pub fn stamps<'py>(py: Python<'py>, times: &[Timestamp]) -> Bound<'py, PyArray1<i64>> {
    PyArray1::from_iter(py, times.iter().map(|time| time.nanos()))
}
