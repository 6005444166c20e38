//! Fits a later site to an earlier one, which stays as it is.
//!
//! One place of the later site is searched for. From there the others are registered one by one, and the later
//! site's graph is bent to them. A false join is worse than none, so most places on the earlier path must fit.

use std::cell::RefCell;

use nalgebra::{Isometry3, Vector3};
use rustc_hash::FxHashMap;

use super::graph::{Graph, Prior, REFINED_SHARES};
use crate::earth::Georeference;
use crate::geometry::quantile;
use crate::places::{Atlas, Drift, Observation, Place, Query, track};
use crate::site::{Constraint, Layout, Site, SiteError, Visit};

/// One place in so many is searched for. Those between show much the same.
const SEARCH_STRIDE: usize = 4;
/// A place is registered by the points within this many cells.
const QUERY_CELLS: f64 = 30.0;
/// A place is tried within the first of these many cells from an earlier place, and must fit within the second.
const TRIED_WITHIN_CELLS: f64 = 24.0;
const MUST_FIT_WITHIN_CELLS: f64 = 8.0;
/// A join rests on this many places, and on this many times as many as do not fit.
const LEAST_OBSERVATIONS: usize = 3;
const OBSERVATIONS_PER_MISS: usize = 2;
/// How far off two georeferences may be.
const BY_SATELLITES: Drift = Drift { position: 3.0, rotation: 0.05 };

/// How a later site lies in an earlier one.
#[derive(Debug, Clone)]
pub(crate) struct Join {
    pub warp: Warp,
    /// The later places that were found, by their numbers.
    pub observations: Vec<(usize, Observation)>,
    /// How far the two sites' surfaces lie apart there, m.
    apart: f64,
}

/// Takes the points of one site into the frame of another. Each goes as the place that is nearest to it does.
#[derive(Debug, Clone, Default)]
pub(crate) struct Warp {
    positions: Vec<Vector3<f64>>,
    /// One for each place. With none, nothing moves.
    pub corrections: Vec<Isometry3<f64>>,
    /// The nearest place to the last cubes that were asked about.
    nearest: RefCell<FxHashMap<[i32; 3], usize>>,
}

impl Warp {
    /// Metres.
    const CUBE: f64 = 4.0;
    const MOST_CUBES: usize = 1 << 16;

    pub fn at(&self, point: &Vector3<f64>) -> Isometry3<f64> {
        if self.corrections.is_empty() {
            return Isometry3::identity();
        }
        let (cube, mut nearest) = ((point / Self::CUBE).map(f64::floor), self.nearest.borrow_mut());
        if nearest.len() == Self::MOST_CUBES {
            nearest.clear();
        }
        let distance =
            |place: &usize| (self.positions[*place] - cube.add_scalar(0.5) * Self::CUBE).norm_squared();
        let search =
            || (0..self.positions.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0);
        self.corrections[*nearest.entry(cube.map(|index| index as i32).into()).or_insert_with(search)]
    }

    pub fn apply(&self, point: Vector3<f64>) -> Vector3<f64> {
        self.at(&point).transform_point(&point.into()).coords
    }
}

/// `guess` is `earlier_from_later`, and how far that may be off at the later site's first place.
pub(crate) fn join(
    earlier: &mut Site,
    later: &Site,
    guess: Option<(Isometry3<f64>, Drift)>,
    is_stopped: &mut dyn FnMut() -> bool,
) -> Result<Option<Join>, SiteError> {
    let places = &later.layout.places;
    let graph = Graph::flexible(places.iter().map(|place| place.frame_from_place), &later.layout.constraints);
    let from_first = if places.is_empty() { Vec::new() } else { graph.drifts_from(0) };
    let georeferences = earlier.georeference().zip(later.georeference());
    let by_satellites =
        georeferences.map(|(a, b)| (a.earth_from_world().inv_mul(&b.earth_from_world()), BY_SATELLITES));
    let mut joiner = Joiner { earlier, later, graph };
    // A hint may be wrong, so the last search has none.
    for hint in guess.into_iter().chain(by_satellites).map(Some).chain([None]) {
        for place in (0..places.len()).step_by(SEARCH_STRIDE.min(places.len() / LEAST_OBSERVATIONS).max(1)) {
            if is_stopped() {
                return Ok(None);
            }
            let prior = hint.map_or((Isometry3::identity(), Drift::LOST), |(motion, drift)| {
                (motion * places[place].frame_from_place, drift + from_first[place])
            });
            let Some(seed) = joiner.look_for(place, prior)? else { continue };
            if let Some(observations) = joiner.grow((place, seed))? {
                return Ok(Some(joiner.bend(observations)));
            }
        }
    }
    Ok(None)
}

struct Joiner<'a> {
    earlier: &'a mut Site,
    later: &'a Site,
    graph: Graph,
}

impl Joiner<'_> {
    /// The earlier place that is nearest to `pose`, and its distance in cells.
    fn nearest(&self, pose: &Isometry3<f64>) -> Option<(usize, f64)> {
        let cells = |place: &Place| place.distance_to(pose) / self.earlier.cell_size();
        self.earlier.places().iter().map(cells).enumerate().min_by(|a, b| a.1.total_cmp(&b.1))
    }

    fn look_for(
        &mut self,
        place: usize,
        (pose, drift): (Isometry3<f64>, Drift),
    ) -> Result<Option<Observation>, SiteError> {
        let (cell, own_cell) = (self.earlier.cell_size(), self.later.cell_size());
        let reach = TRIED_WITHIN_CELLS * cell + drift.bound().position;
        let Some((nearest, _)) = self.nearest(&pose).filter(|(_, cells)| cells * cell < reach) else {
            return Ok(None);
        };
        let here = self.later.places()[place].rescaled(own_cell / cell);
        let points =
            self.later.points_around(&here.frame_from_place.translation.vector, QUERY_CELLS * own_cell)?;
        let query = Query::of_points(here.frame_from_place, points.len(), points.into_iter());
        if drift.is_small() {
            return track(self.earlier, &query, nearest, (pose, drift));
        }
        let is_near =
            Vec::from_iter(self.earlier.places().iter().map(|place| place.distance_to(&pose) < reach));
        self.earlier.search((&query, &here), &query, |place| is_near[place].then_some((pose, drift)))
    }

    /// Every place that fits, going outwards from the `seed`. `None` if they do not bear it out.
    fn grow(&mut self, seed: (usize, Observation)) -> Result<Option<Vec<(usize, Observation)>>, SiteError> {
        let (places, mut observations, mut misses) = (self.later.places(), vec![seed], 0);
        let from_seed = self.graph.drifts_from(seed.0);
        let mut order = Vec::from_iter((0..places.len()).filter(|&place| place != seed.0));
        let distance = |place: usize| {
            (from_seed[place].position, places[place].distance_to(&places[seed.0].frame_from_place))
        };
        order.sort_by(|&a, &b| distance(a).partial_cmp(&distance(b)).unwrap_or(a.cmp(&b)));
        for place in order {
            let (drifts, pose) = (self.graph.drifts_from(place), places[place].frame_from_place);
            let remoteness = |other: usize| {
                drifts[other].position + Drift::VERIFIED.rotation * places[other].distance_to(&pose)
            };
            let surest = observations
                .iter()
                .min_by(|a, b| remoteness(a.0).total_cmp(&remoteness(b.0)))
                .unwrap_or(&seed);
            let expected = surest.1.frame_from_anchor * places[surest.0].frame_from_place.inv_mul(&pose);
            let drift = Drift { position: remoteness(surest.0), ..drifts[surest.0] };
            if !drift.is_small() && !place.is_multiple_of(SEARCH_STRIDE) {
                continue;
            }
            match self.look_for(place, (expected, drift))? {
                Some(observation) => observations.push((place, observation)),
                None => {
                    misses += usize::from(
                        self.nearest(&expected).is_some_and(|it| it.1 < MUST_FIT_WITHIN_CELLS)
                            && !drift.is_lost(),
                    )
                }
            }
        }
        let is_enough =
            observations.len() >= LEAST_OBSERVATIONS.min(places.len()).max(OBSERVATIONS_PER_MISS * misses);
        Ok(is_enough.then_some(observations))
    }

    fn bend(mut self, mut observations: Vec<(usize, Observation)>) -> Join {
        // Each piece first moves as a whole, with its first observation.
        for (place, observation) in observations.iter().rev() {
            let motion = observation.frame_from_anchor * self.graph.nodes[*place].odometry.inverse();
            let (drifts, is_seed) = (self.graph.drifts_from(*place), *place == observations[0].0);
            for (node, drift) in self.graph.nodes.iter_mut().zip(drifts) {
                if !drift.is_lost() || (is_seed && node.pose == node.odometry) {
                    node.pose = motion * node.odometry;
                }
            }
        }
        observations.sort_by_key(|(place, _)| *place);
        let priors = observations
            .iter()
            .map(|(place, it)| Prior::of_pose(*place, it.frame_from_anchor, Drift::VERIFIED));
        self.graph.follow(priors.collect(), REFINED_SHARES);
        let apart = |(place, observation): &(usize, Observation)| {
            let left = self.graph.nodes[*place].pose.translation.vector
                - observation.frame_from_anchor.translation.vector;
            left.norm().hypot(observation.residual)
        };
        let warp = Warp {
            positions: self.graph.nodes.iter().map(|node| node.odometry.translation.vector).collect(),
            corrections: self.graph.corrections().into_iter().map(|(_, correction)| correction).collect(),
            nearest: RefCell::default(),
        };
        Join { warp, apart: quantile(observations.iter().map(apart), 0.5).unwrap_or(0.0), observations }
    }
}

impl Join {
    /// The layout of both sites.
    pub fn layout(&self, earlier: &Layout, later: &Layout) -> Layout {
        let (mut both, first) = (earlier.clone(), earlier.places.len());
        for (place, correction) in later.places.iter().zip(&self.warp.corrections) {
            let frame_from_place = correction * place.frame_from_place;
            both.places
                .push(Place { frame_from_place, ..place.rescaled(later.cell_size / earlier.cell_size) });
        }
        both.constraints.extend(
            later.constraints.iter().map(|&Constraint(a, b, drift)| Constraint(first + a, first + b, drift)),
        );
        both.constraints.extend(
            self.observations.iter().map(|(place, it)| Constraint(it.place, first + place, Drift::VERIFIED)),
        );
        let visit = |visit: &Visit| Visit { apart_m: visit.apart_m.or(Some(self.apart)), ..visit.clone() };
        both.visits.extend(later.visits.iter().map(visit));
        if both.georeference.is_none()
            && let Some(own) = &later.georeference
        {
            let near = self.warp.positions[self.warp.positions.len() / 2];
            let moved = Georeference::of(
                &(own.earth_from_world() * self.warp.at(&near).inverse()),
                self.warp.apply(near),
            );
            let Georeference { anchor, latitude, longitude, height, rotation, heading_deg, .. } = moved;
            both.georeference = Some(Georeference {
                anchor,
                latitude,
                longitude,
                height,
                rotation,
                heading_deg,
                ..own.clone()
            });
        }
        both
    }

    /// A temporary site of both.
    #[cfg(feature = "bag")]
    pub fn site(&self, earlier: &Site, later: &Site) -> Result<Site, SiteError> {
        let mut writer = crate::site::SiteWriter::temporary(earlier.cell_size())?;
        earlier.tiles().try_for_each(|points| writer.add(points?))?;
        later
            .tiles()
            .try_for_each(|points| writer.add(points?.into_iter().map(|point| self.warp.apply(point))))?;
        writer.open(&self.layout(&earlier.layout, &later.layout))
    }
}
