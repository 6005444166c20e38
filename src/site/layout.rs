//! All of a site but its points: its places, how they hang together, and the visits that they are from.

use serde::{Deserialize, Serialize};

use crate::earth::Georeference;
use crate::places::{Drift, Place};
use crate::warning::Verdict;

/// One recording, or one other system's cloud, that a site was made from.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Visit {
    /// The name of its file or folder.
    pub name: String,
    /// How many of the site's places are its own. They follow those of the visit before.
    pub places: usize,
    /// The verdict of the visit's run.
    pub verdict: Verdict,
    /// The error bound of the visit's run.
    pub error_bound_m: f64,
    /// How far its surfaces lie from those of the visits before, where they overlap. `None` for the first.
    pub apart_m: Option<f64>,
}

/// Two places, and how far off each may be as seen from the other.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Constraint(pub usize, pub usize, pub Drift);

#[derive(Debug, Clone, Default)]
pub(crate) struct Layout {
    /// The edge of the footprints' cells, m.
    pub cell_size: f64,
    pub places: Vec<Place>,
    pub constraints: Vec<Constraint>,
    pub visits: Vec<Visit>,
    pub georeference: Option<Georeference>,
    /// The coordinate system as WKT, if the site's frame is that of a survey which names one.
    pub coordinate_system: Option<String>,
}

impl Layout {
    /// One visit that does not bend.
    pub fn rigid(name: String, cell_size: f64, places: Vec<Place>) -> Self {
        Self {
            cell_size,
            constraints: (1..places.len()).map(|place| Constraint(0, place, Drift::default())).collect(),
            visits: vec![Visit { name, places: places.len(), ..Visit::default() }],
            places,
            georeference: None,
            coordinate_system: None,
        }
    }

    /// Whether its numbers are such as a site has.
    pub(super) fn is_sound(&self) -> bool {
        let count = self.places.len();
        let is_sound = |Constraint(a, b, drift): &Constraint| {
            a < b && *b < count && drift.position >= 0.0 && drift.rotation >= 0.0
        };
        (0.01..=10.0).contains(&self.cell_size)
            && self.constraints.iter().all(is_sound)
            && self.visits.iter().try_fold(0_usize, |sum, visit| sum.checked_add(visit.places)) == Some(count)
    }
}
