//! Wheels as a measurement of the velocity, along the direction that the scene leaves open.
//!
//! The body's step is taken to be linear in the wheels' step and in its own turn. That covers the wheels' scale, their
//! axes and their place on the rig. The factors are learnt by recursive least squares while the scene holds the step.

use nalgebra::{Matrix3x6, Matrix6, RowSVector, UnitQuaternion, Vector3, Vector6};

use super::state::{Covariance, ERRORS, State, VELOCITY};

/// How far off the wheels' scale may be at first.
const FIRST_SCALE: f64 = 0.05;
/// The factors wander by this over a metre, as the load and the ground change.
const WANDER: f64 = 1e-4;
/// An error of the factors is the same in scan after scan, so its variance counts this many times.
const PERSISTENCE: f64 = 25.0;
/// Wheels that are this many deviations off are slipping.
const GATE: f64 = 4.0;
/// Without them the speed drifts by up to this, m/s², so the gate widens until they are believed again.
const DRIFT: f64 = 0.03;
/// Longer steps are not compared, s.
const LONGEST_STEP: f64 = 0.6;
/// Factors that have been refuted over this many metres more than they were borne out are learnt anew.
const REFUTED: f64 = 3.0;

/// What became of a scan's wheel reading.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum WheelUse {
    /// There was none, or it had nothing to add.
    #[default]
    Idle,
    Slipped,
    /// It held the open direction, to within this many m/s that do not average out.
    Carried(f64),
}

#[derive(Debug)]
pub(super) struct WheelModel {
    /// From the wheels' step along the LiDAR's axes, and the body's turn, to the body's step.
    factors: Matrix3x6<f64>,
    /// The covariance of each row of `factors`.
    covariance: Matrix6<f64>,
    /// Metres over which the scans bore the factors out, less those over which they did not.
    pub support: f64,
    /// The seconds since the wheels last agreed.
    seconds_unused: f64,
}

impl WheelModel {
    pub fn new(body_from_lidar: &UnitQuaternion<f64>) -> Self {
        let mut factors = Matrix3x6::zeros();
        factors.fixed_columns_mut::<3>(0).copy_from(body_from_lidar.to_rotation_matrix().matrix());
        Self { factors, covariance: prior(FIRST_SCALE), support: 0.0, seconds_unused: 0.0 }
    }

    /// Takes the wheels' `velocity` between the states `before` and `state`. Along an `open` direction it corrects the
    /// state. With none, it is learnt from.
    pub fn add(
        &mut self,
        velocity: Option<Vector3<f64>>,
        before: &State,
        (state, covariance): (&mut State, &mut Covariance),
        open: Option<Vector3<f64>>,
    ) -> WheelUse {
        let seconds = state.time.since(before.time);
        self.seconds_unused += seconds;
        let Some(velocity) = velocity.filter(|_| seconds > 0.0 && seconds < LONGEST_STEP) else {
            return WheelUse::Idle;
        };
        let turn = (before.world_from_body.rotation.inverse() * state.world_from_body.rotation).scaled_axis();
        let world_from_middle =
            before.world_from_body.rotation * UnitQuaternion::from_scaled_axis(turn / 2.0);
        let inputs = Vector6::from_iterator((velocity * seconds).iter().chain(&turn).copied());
        let outcome = match open {
            Some(way) => {
                let of_factors = inputs.dot(&(self.covariance * inputs)) / seconds.powi(2);
                let measured = world_from_middle * (self.factors * inputs) / seconds;
                let innovation = way.dot(&(measured - (before.velocity + state.velocity) / 2.0));
                let noise = speed_deviation(measured.norm()).powi(2);
                self.correct((state, covariance), way, innovation, (noise, of_factors))
            }
            None => {
                let step =
                    state.world_from_body.translation.vector - before.world_from_body.translation.vector;
                self.learn(&inputs, &world_from_middle.inverse_transform_vector(&step))
            }
        };
        if outcome != WheelUse::Slipped {
            self.seconds_unused = 0.0;
        }
        outcome
    }

    fn learn(&mut self, inputs: &Vector6<f64>, step: &Vector3<f64>) -> WheelUse {
        let (error, gain, metres) = (step - self.factors * inputs, self.covariance * inputs, step.norm());
        let variance = inputs.dot(&gain) + step_deviation(metres).powi(2);
        // Sideways and upwards the body also sways, so only the error along the way shows slip.
        let way = (step + self.factors * inputs).try_normalize(1e-9).unwrap_or_default();
        let longer = metres - (self.factors * inputs).norm();
        if error.dot(&way).abs().max(longer.abs()).max(error.norm() / GATE) > GATE * variance.sqrt() {
            self.support -= metres;
            if self.support < -REFUTED {
                self.covariance = prior(1.0);
                self.support = 0.0;
            }
            return WheelUse::Slipped;
        }
        self.support += metres;
        self.factors += error * gain.transpose() / variance;
        self.covariance -= gain * gain.transpose() / variance;
        (0..3).for_each(|axis| self.covariance[(axis, axis)] += WANDER * WANDER * metres);
        WheelUse::Idle
    }

    /// A Kalman update of the velocity along `way`. The variances are the wheels' own, and that which the factors add.
    fn correct(
        &self,
        (state, covariance): (&mut State, &mut Covariance),
        way: Vector3<f64>,
        innovation: f64,
        (noise, of_factors): (f64, f64),
    ) -> WheelUse {
        let mut jacobian = RowSVector::<f64, ERRORS>::zeros();
        jacobian.fixed_columns_mut::<3>(VELOCITY).copy_from(&way.transpose());
        let gain = *covariance * jacobian.transpose();
        let of_state = (jacobian * gain).x;
        if innovation.abs() > GATE * (of_state + noise + of_factors).sqrt() + DRIFT * self.seconds_unused {
            return WheelUse::Slipped;
        }
        let variance = of_state + noise + PERSISTENCE * of_factors;
        state.correct(&(gain * (innovation / variance)));
        *covariance -= gain * gain.transpose() / variance;
        WheelUse::Carried(of_factors.sqrt())
    }
}

/// The wheels' place on the rig is known to about a metre.
fn prior(of_axes: f64) -> Matrix6<f64> {
    Matrix6::from_diagonal(&Vector6::from_fn(|row, _| if row < 3 { of_axes } else { 1.0 }.powi(2)))
}

/// The deviation of a scan's step of these `metres`.
fn step_deviation(metres: f64) -> f64 {
    0.004 + 0.01 * metres
}

/// The deviation of the wheels' `speed`, m/s.
fn speed_deviation(speed: f64) -> f64 {
    0.02 + 0.005 * speed
}
