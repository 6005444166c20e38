//! The shape of a set of points: its moments, and the Gaussian that they give.

use nalgebra::{Matrix3, Vector3};

use crate::geometry::Eigen;

/// One ring of a LiDAR is a line, which range noise widens into a false plane. So a plane's points
/// must deviate across its length by this share of the cell's edge.
const LEAST_WIDTH: f32 = 0.1;
/// One ring across an uneven thing is a perfect plane too, but one that holds the sensor and moves with
/// it. So a plane must be seen at more than this angle, rad.
const EDGE_ON: f32 = 0.04;
/// A plane's variance across is at least this many times that along its normal.
const FLATNESS: f32 = 6.0;
/// A few points fit a plane by chance. So each plane starts with one error of this share of the edge.
const PRIOR_ERROR_SHARE: f32 = 0.05;
/// A plane that deviates less than this is as flat as a LiDAR can tell, m.
const SMOOTH: f32 = 0.02;
/// A normal errs by this angle over the sine of the angle at which the rays met its plane, rad.
const EDGE_ON_ERROR: f32 = 0.0012;

/// In choosing among cells, a point's squared distance from a plane counts this much beside its roughness.
const DISTANCE_SHARE: f32 = 0.5;

/// Count, sum and sum of outer products. Points should lie near the origin, as the sums are `f32`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moments {
    count: f32,
    sum: [f32; 3],
    /// xx, xy, xz, yy, yz, zz.
    products: [f32; 6],
}

impl Moments {
    /// Fewer points than this have no shape worth fitting.
    pub const FEWEST: f32 = 5.0;
    pub const ZERO: Self = Self { count: 0.0, sum: [0.0; 3], products: [0.0; 6] };

    #[inline(always)]
    pub fn add(&mut self, [x, y, z]: [f32; 3]) {
        self.count += 1.0;
        self.sum.iter_mut().zip([x, y, z]).for_each(|(sum, term)| *sum += term);
        let products = [x * x, x * y, x * z, y * y, y * z, z * z];
        self.products.iter_mut().zip(products).for_each(|(sum, term)| *sum += term);
    }

    pub fn count(&self) -> f32 {
        self.count
    }

    /// The Gaussian of points that were given from `centre`, and lie in a cube of this `edge`.
    #[inline(always)]
    pub fn fit(&self, centre: Vector3<f32>, edge: f32, viewpoint: &Vector3<f32>) -> Gaussian {
        let count = self.count;
        let share = 1.0 / f64::from(count);
        let mean = Vector3::from(self.sum.map(f64::from)) * share;
        let [xx, xy, xz, yy, yz, zz] = self.products.map(|sum| f64::from(sum) * share);
        let eigen = Eigen::of(&(Matrix3::new(xx, xy, xz, xy, yy, yz, xz, yz, zz) - mean * mean.transpose()));
        let narrow = |vector: Vector3<f64>| Vector3::new(vector.x as f32, vector.y as f32, vector.z as f32);
        let [thickness, width, length] = eigen.values.map(|value| value as f32);
        let least = LEAST_WIDTH * edge;
        let (mean, normal) = (centre + narrow(mean), narrow(eigen.vectors[0]));
        let ray = mean - viewpoint;
        let range = ray.norm();
        let is_edge_on = normal.dot(&ray).abs() < EDGE_ON * range;
        let planar = width > least * least && width > FLATNESS * thickness && !is_edge_on;
        let scatter = (count * thickness + (PRIOR_ERROR_SHARE * edge).powi(2)) / (count - 3.0);
        Gaussian {
            roughness: if planar { scatter } else { Gaussian::NO_PLANE + edge },
            mean,
            normal,
            count,
            long_axis: Packed::of(narrow(eigen.vectors[2])),
            sight: Packed::of(ray / range),
            variances: [thickness, width, length],
        }
    }
}

/// A vector no longer than 1, in half the room, so that a cell fits two cache lines.
#[derive(Debug, Clone, Copy)]
struct Packed([i16; 3]);

impl Packed {
    const ONE: f32 = i16::MAX as f32;

    #[inline(always)]
    fn of(vector: Vector3<f32>) -> Self {
        Self([(vector.x * Self::ONE) as i16, (vector.y * Self::ONE) as i16, (vector.z * Self::ONE) as i16])
    }

    #[inline(always)]
    fn get(self) -> Vector3<f32> {
        let [x, y, z] = self.0;
        Vector3::new(x.into(), y.into(), z.into()) * (1.0 / Self::ONE)
    }
}

/// Points summarised by their mean and principal axes.
#[derive(Debug, Clone, Copy)]
#[repr(C)]
pub(crate) struct Gaussian {
    /// Lower is better. For a plane, the variance to expect of a further point's distance from it, m².
    /// Other shapes rank after every plane, the smallest first.
    pub roughness: f32,
    pub mean: Vector3<f32>,
    /// The thinnest axis.
    pub normal: Vector3<f32>,
    pub count: f32,
    long_axis: Packed,
    /// The mean direction of the rays that gave the points.
    sight: Packed,
    /// Along the normal, the middle axis and the long one, m².
    pub variances: [f32; 3],
}

impl Gaussian {
    const NO_PLANE: f32 = 10.0;
    const ZERO: Vector3<f32> = Vector3::new(0.0, 0.0, 0.0);
    pub(super) const UNKNOWN: Self = Self {
        roughness: f32::INFINITY,
        mean: Self::ZERO,
        normal: Self::ZERO,
        count: 0.0,
        long_axis: Packed([0; 3]),
        sight: Packed([0; 3]),
        variances: [0.0; 3],
    };

    pub fn is_plane(&self) -> bool {
        self.roughness < Self::NO_PLANE
    }

    /// The edge of the cell, m. It is known only for a shape that is no plane.
    pub fn edge(&self) -> f32 {
        self.roughness - Self::NO_PLANE
    }

    /// Whether the points have depth, as on a trunk or a corner, and are not just one ring of a scan.
    pub fn is_solid(&self) -> bool {
        self.variances[0] > SMOOTH * SMOOTH
    }

    /// The variance of the distance from this plane of a point that belongs to it, m². A plane is
    /// less certain the farther the point's `offset` is from the mean.
    #[inline(always)]
    pub fn plane_variance(&self, offset: &Vector3<f32>) -> f32 {
        let ([_, across, along], [_, width, length]) = (self.axes(), self.variances);
        let leverage = 1.0 + across.dot(offset).powi(2) / width + along.dot(offset).powi(2) / length;
        self.roughness * (1.0 + leverage / self.count)
    }

    /// The variance of a plane's normal about its long axis, where it is least sure, rad². One ring of a scan is flat
    /// whatever it lies on, so a plane that was seen edge-on may be no surface at all.
    #[inline(always)]
    pub fn normal_variance(&self) -> f32 {
        let incidence = self.normal.dot(&self.sight());
        self.roughness / (self.count * self.variances[1])
            + EDGE_ON_ERROR.powi(2) / (incidence * incidence + 1e-6)
    }

    /// Thinnest first.
    #[inline(always)]
    pub fn axes(&self) -> [Vector3<f32>; 3] {
        let long_axis = self.long_axis.get();
        [self.normal, long_axis.cross(&self.normal), long_axis]
    }

    /// The mean direction of the rays that gave the points. It is short if they came from all sides.
    #[inline(always)]
    pub fn sight(&self) -> Vector3<f32> {
        self.sight.get()
    }

    /// Takes in the sight of an `earlier` fit, for the points that it had.
    #[inline(always)]
    pub(super) fn after(self, earlier: &Self) -> Self {
        Self { sight: Packed::of(self.sight().lerp(&earlier.sight(), earlier.count / self.count)), ..self }
    }

    /// The distance to `point`, if this is a plane as flat as noise allows.
    #[inline(always)]
    pub(super) fn smooth_distance(&self, point: &Vector3<f32>) -> Option<f32> {
        (self.roughness < SMOOTH * SMOOTH).then(|| self.normal.dot(&(point - self.mean)).abs())
    }

    /// How badly this describes the surface at `point`.
    #[inline(always)]
    pub(super) fn misfit(&self, point: &Vector3<f32>) -> f32 {
        self.roughness + DISTANCE_SHARE * self.normal.dot(&(point - self.mean)).powi(2)
    }
}
