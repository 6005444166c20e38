//! Finds a submap among known places. A false match is worse than a missed one, so each must pass registration,
//! lie where the drift allows, and have no rival.

use std::f32::consts::PI;
use std::sync::Arc;

use nalgebra::{Isometry3, Matrix3, UnitQuaternion, Vector3};
use rayon::prelude::*;

use super::chain::{Chain, Drift};
use super::footprint::Footprint;
use super::place::{POINTS, Place, planes_met};
use super::submap::Submap;
use crate::geometry::{Eigen, quantile};
use crate::local_map::TiledMap;
use crate::matching::{GuessError, align_rigid};
use crate::threads::parallel;

/// Verifying ends once so many poses have failed.
const MOST_FAILURES: usize = 3;
/// A proposal must lay this share of the query's footprint on the place's, and this share of what the best does.
const LEAST_FOOTPRINT_SHARE: f64 = 0.15;
const LEAST_SHARE_OF_BEST: f64 = 0.7;
/// Of the points that meet a plane facing any one way, this share must agree; and this share of all must be such.
const LEAST_AGREEMENT: f64 = 0.6;
const LEAST_SUPPORT: f64 = 0.01;
/// A pose that had to be searched for needs this support. Bare walls and a floor fit many places with less.
const SEARCH_SUPPORT: f64 = 0.025;
/// A query that may be anywhere needs this agreement too. One corner of a room fits any other corner with less.
const UNGUIDED_AGREEMENT: f64 = 0.7;
const SURE_AGREEMENT: f64 = 0.85;
/// This share of all the points must agree.
const LEAST_OVERLAP: f64 = 0.25;
/// Another pose with this share of the best one's support makes that ambiguous.
const RIVAL_SHARE: f64 = 0.7;

/// So many places, with the most similar spectra, get to propose a pose; and so many distinct poses are verified.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    pub places: usize,
    pub poses: usize,
}

/// Known places, in a frame that they share.
pub(crate) trait Atlas {
    type Error;
    const EFFORT: Effort;

    fn cell_size(&self) -> f64;

    fn places(&self) -> &[Place];

    /// The surfaces around `position`, which is at or near that place.
    fn map(&mut self, place: usize, position: &Vector3<f64>) -> Result<Arc<TiledMap>, Self::Error>;
}

/// A submap that is looked for.
#[derive(Debug)]
pub(crate) struct Query {
    /// The pose of the query's anchor, in the odometry's frame.
    pub world_from_anchor: Isometry3<f64>,
    /// The query's points, in the anchor's frame.
    cloud: Vec<Vector3<f64>>,
}

impl Query {
    pub fn of(submap: &Submap, chain: &Chain) -> Self {
        let world_from_anchor = chain.links[submap.anchor()].world_from_lidar;
        let count: usize = submap.keyframes.iter().map(|keyframe| keyframe.points.len()).sum();
        Self::of_points(world_from_anchor, count, submap.points(chain))
    }

    /// The query's points, with its anchor at `pose`.
    pub fn placed(&self, pose: Isometry3<f64>) -> impl Iterator<Item = Vector3<f64>> {
        self.cloud.iter().map(move |&point| pose.transform_point(&point.into()).coords)
    }

    /// There are `count` points, in the world's frame.
    pub fn of_points(
        world_from_anchor: Isometry3<f64>,
        count: usize,
        points: impl Iterator<Item = Vector3<f64>>,
    ) -> Self {
        let sample = points.step_by(count / POINTS + 1);
        let cloud =
            sample.map(|point| world_from_anchor.inverse_transform_point(&point.into()).coords).collect();
        Self { world_from_anchor, cloud }
    }
}

/// Where a query was found.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Observation {
    pub place: usize,
    /// In the atlas's frame.
    pub frame_from_anchor: Isometry3<f64>,
    /// The share of the query's points that hold it in the direction that has the fewest.
    support: f64,
    /// Of the points that face the worst way, the share that lie on the map.
    agreement: f64,
    /// The share of all the points that lie on the map.
    pub overlap: f64,
    /// The median distance from the map of those that meet a plane, m.
    pub residual: f64,
}

impl Observation {
    /// Whether it fits so well that it needs no second observation.
    pub fn is_sure(&self) -> bool {
        self.agreement >= SURE_AGREEMENT
    }
}

/// Registers the query near `place`, from a `guess` of its anchor's pose that is off by a small `drift`.
pub(crate) fn track<A: Atlas>(
    atlas: &mut A,
    query: &Query,
    place: usize,
    (guess, drift): (Isometry3<f64>, Drift),
) -> Result<Option<Observation>, A::Error> {
    let Drift { position, rotation } = drift + Drift::VERIFIED;
    let observation = verify(atlas, query, place, &guess, GuessError { rotation, position })?;
    Ok(observation.filter(|it| drift.explains(&guess, &it.frame_from_anchor)))
}

/// Searches for the query, which lies at `here`. For each place that may be searched, `prior` gives a guess of the
/// anchor's pose in the atlas's frame, and how far that may be off. `None` unless one pose has no rival.
pub(crate) fn recognise<A: Atlas>(
    atlas: &mut A,
    (query, here): (&Query, &Place),
    prior: impl Fn(usize) -> Option<(Isometry3<f64>, Drift)> + Sync,
) -> Result<Option<Observation>, A::Error> {
    Ok(Some(look_alikes(atlas, (query, here), prior)?).filter(|poses| poses.len() == 1).map(|poses| poses[0]))
}

/// As [`recognise`], but gives the best pose and all its rivals.
pub(crate) fn look_alikes<A: Atlas>(
    atlas: &mut A,
    (query, here): (&Query, &Place),
    prior: impl Fn(usize) -> Option<(Isometry3<f64>, Drift)> + Sync,
) -> Result<Vec<Observation>, A::Error> {
    let (cell, mut observations, mut failures) = (atlas.cell_size(), Vec::<Observation>::new(), 0);
    let here_from_anchor = here.frame_from_place.inv_mul(&query.world_from_anchor);
    for (place, guess) in
        proposals((atlas.places(), A::EFFORT), &here.footprint, &here_from_anchor, cell, &prior)
    {
        let observation = verify(atlas, query, place, &guess, GuessError { rotation: 0.03, position: cell })?;
        let is_allowed = |it: &Observation| {
            let Some((guess, drift)) = prior(place) else { return false };
            drift.explains(&guess, &it.frame_from_anchor)
                && (!drift.is_lost() || it.agreement >= UNGUIDED_AGREEMENT)
        };
        match observation.filter(|it| it.support >= SEARCH_SUPPORT).filter(is_allowed) {
            Some(observation) => observations.push(observation),
            None if failures + 1 == MOST_FAILURES => break,
            None => failures += 1,
        }
    }
    observations.sort_by(|a, b| b.support.total_cmp(&a.support));
    let mut rivals: Vec<Observation> = Vec::new();
    for other in observations.iter().filter(|it| it.support > RIVAL_SHARE * observations[0].support) {
        if !rivals.iter().any(|it| is_near(&it.frame_from_anchor, &other.frame_from_anchor, cell)) {
            rivals.push(*other);
        }
    }
    Ok(rivals)
}

/// Whether two poses are one, as far as footprints can tell.
fn is_near(a: &Isometry3<f64>, b: &Isometry3<f64>, cell: f64) -> bool {
    let between = a.inv_mul(b);
    between.translation.vector.norm() < 3.0 * cell && between.rotation.angle() < 0.1
}

/// Distinct poses of the anchor, each with the place that proposes it.
fn proposals(
    (places, effort): (&[Place], Effort),
    here: &Footprint,
    here_from_anchor: &Isometry3<f64>,
    cell: f64,
    prior: &(impl Fn(usize) -> Option<(Isometry3<f64>, Drift)> + Sync),
) -> Vec<(usize, Isometry3<f64>)> {
    let rank = |(index, place): (usize, &Place)| Some((index, prior(index)?, place.footprint.yaws(here)));
    let mut ranked: Vec<_> =
        parallel(|| places.par_iter().enumerate().filter_map(rank).filter(|it| !it.2.is_empty()).collect());
    ranked.sort_by(|a, b| b.2[0].1.total_cmp(&a.2[0].1));
    ranked.truncate(effort.places);
    type Prior = (Isometry3<f64>, Drift);
    let vote = |&(index, (guess, drift), ref yaws): &(usize, Prior, Vec<(f32, f32)>)| {
        let Place { frame_from_place, footprint } = &places[index];
        let (expected, bound) =
            (frame_from_place.inv_mul(&guess) * here_from_anchor.inverse(), drift.bound());
        // Where the prior knows the yaw, the spectra need not.
        let known = (drift.rotation < 0.03).then(|| expected.rotation.euler_angles().2 as f32);
        let turns = yaws.iter().flat_map(|&(yaw, _)| [yaw, yaw + PI]).chain(known);
        let is_allowed = |&yaw: &f32| {
            UnitQuaternion::from_euler_angles(0.0, 0.0, yaw.into()).angle_to(&expected.rotation)
                < bound.rotation + 0.05
        };
        let is_within = |shift: nalgebra::Vector2<f64>| {
            (shift * cell - expected.translation.vector.xy()).norm() < bound.position + cell
        };
        let poses = turns.filter(is_allowed).filter_map(|yaw| footprint.shift(here, yaw, is_within));
        Vec::from_iter(poses.map(|(mut place_from_here, votes)| {
            place_from_here.translation.vector *= cell;
            (votes, index, frame_from_place * place_from_here * here_from_anchor)
        }))
    };
    let mut voted: Vec<_> = parallel(|| ranked.par_iter().flat_map_iter(vote).collect());
    voted.sort_by(|a, b| b.0.total_cmp(&a.0));
    let least = voted.first().map_or(0.0, |best| LEAST_FOOTPRINT_SHARE.max(LEAST_SHARE_OF_BEST * best.0));
    let mut distinct: Vec<(usize, Isometry3<f64>)> = Vec::new();
    for (votes, place, pose) in voted {
        if votes >= least
            && distinct.len() < effort.poses
            && !distinct.iter().any(|it| is_near(&it.1, &pose, cell))
        {
            distinct.push((place, pose));
        }
    }
    distinct
}

/// The ground fits anywhere, and a street's walls fit anywhere along it. So the surfaces that face each way are
/// judged apart, and the worst way decides.
fn verify<A: Atlas>(
    atlas: &mut A,
    query: &Query,
    place: usize,
    guess: &Isometry3<f64>,
    error: GuessError,
) -> Result<Option<Observation>, A::Error> {
    let map = atlas.map(place, &guess.translation.vector)?;
    let pose = align_rigid(&map, &query.cloud, guess, error).world_from_cloud;
    let placed = Vec::from_iter(query.placed(pose));
    let (planes, count) = (planes_met(&map, &placed), placed.len().max(1) as f64);
    let agreeing = || planes.iter().filter(|it| it.agrees).map(|it| &it.normal);
    let (mut support, mut agreement) = (1.0_f64, 1.0_f64);
    for way in Eigen::of(&agreeing().map(|normal| normal * normal.transpose()).sum::<Matrix3<f64>>()).vectors
    {
        let faces = |normal: &&Vector3<f64>| normal.dot(&way).abs() > 0.7;
        let (agree, all) =
            (agreeing().filter(faces).count(), planes.iter().map(|it| &it.normal).filter(faces).count());
        (support, agreement) =
            (support.min(agree as f64 / count), agreement.min(agree as f64 / all.max(1) as f64));
    }
    let overlap = agreeing().count() as f64 / count;
    let is_verified = support >= LEAST_SUPPORT && agreement >= LEAST_AGREEMENT && overlap >= LEAST_OVERLAP;
    let residual = quantile(planes.iter().map(|it| it.distance), 0.5).unwrap_or(0.0);
    Ok(is_verified.then_some(Observation {
        place,
        frame_from_anchor: pose,
        support,
        agreement,
        overlap,
        residual,
    }))
}
