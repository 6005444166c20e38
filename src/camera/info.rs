//! A camera's calibration, as `sensor_msgs/CameraInfo` holds it.

use nalgebra::{Matrix3x4, Vector3};

use super::lens::{Distortion, Lens};

#[derive(Debug, Clone)]
pub(crate) struct CameraInfo {
    pub frame: String,
    pub size: Option<[usize; 2]>,
    pub model: String,
    pub coefficients: Vec<f64>,
    /// The camera matrix of the raw picture, by rows.
    pub matrix: [f64; 9],
    /// The projection matrix of the rectified picture, by rows.
    pub projection: [f64; 12],
}

impl CameraInfo {
    /// The lens, and where its centre lies in `frame`. The error says what is wrong with this message.
    pub fn lens(&self, is_rectified: bool) -> Result<(Lens, Vector3<f64>), String> {
        let uncalibrated = "holds no calibration";
        if !is_rectified {
            let coefficient = |index: usize| self.coefficients.get(index).copied().unwrap_or(0.0);
            let distortion = match self.model.as_str() {
                "plumb_bob" | "rational_polynomial" | "radtan" | "" => {
                    Distortion::Rational(std::array::from_fn(coefficient))
                }
                "equidistant" | "fisheye" => Distortion::Fisheye(std::array::from_fn(coefficient)),
                other => return Err(format!("has the unknown lens model '{other}'")),
            };
            return Ok((
                Lens::new(self.matrix, distortion, self.size).ok_or(uncalibrated)?,
                Vector3::zeros(),
            ));
        }
        let projection = Matrix3x4::from_row_slice(&self.projection);
        let matrix = projection.fixed_columns::<3>(0).into_owned();
        let lens = Lens::new(std::array::from_fn(|at| matrix[(at / 3, at % 3)]), Distortion::NONE, self.size);
        // The second camera of a stereo pair has the first one's frame, and its baseline in the last column.
        let centre = matrix.try_inverse().map(|inverse| -inverse * projection.column(3));
        Ok(lens.zip(centre).ok_or(uncalibrated)?)
    }
}
