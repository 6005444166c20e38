//! The back end of `--refine` and `--in-map`. One pass feeds it, and the next writes the corrected poses.

use super::{RunError, RunOptions};
use crate::geometry::Pose;
use crate::odometry::Registration;
use crate::refine::{Refinement, Refiner};
use crate::site::{Localisation, Localiser, Site};
use crate::warning::Warnings;

#[derive(Debug, Default)]
pub(super) enum BackEnd {
    #[default]
    None,
    Refining(Box<Refiner>),
    Localising(Box<Localiser>),
    Refined(Box<Refinement>),
    Localised(Localisation),
}

impl BackEnd {
    pub fn new(options: &RunOptions) -> Result<Self, RunError> {
        let guess = options.settings.guess_in_site();
        Ok(match (options.refine, &options.in_map) {
            (false, None) => Self::None,
            (true, None) => Self::Refining(Refiner::new()?.into()),
            (false, Some(site)) => Self::Localising(Localiser::new(Site::open(site)?, guess).into()),
            (true, Some(_)) => return Err(RunError::RefineInMap),
        })
    }

    /// Whether it needs a whole pass before anything can be written.
    pub fn is_open(&self) -> bool {
        matches!(self, Self::Refining(_) | Self::Localising(_))
    }

    /// Whether it has been fed a pass.
    pub fn has_scans(&self) -> bool {
        match self {
            Self::Refining(refiner) => refiner.has_scans(),
            Self::Localising(localiser) => localiser.has_scans(),
            _ => false,
        }
    }

    /// Forgets the scans of a pass that was refuted.
    pub fn restart(&mut self) -> Result<(), RunError> {
        match self {
            Self::Refining(refiner) => **refiner = Refiner::new()?,
            Self::Localising(localiser) => localiser.restart(),
            _ => {}
        }
        Ok(())
    }

    pub fn add(&mut self, registration: &Registration) -> Result<(), RunError> {
        match self {
            Self::Refining(refiner) => refiner.add(registration)?,
            Self::Localising(localiser) => localiser.add(registration)?,
            _ => {}
        }
        Ok(())
    }

    pub fn conclude(self, is_stopped: &mut dyn FnMut() -> bool) -> Result<Self, RunError> {
        Ok(match self {
            Self::Refining(refiner) => Self::Refined(refiner.finish_unless(is_stopped)?.into()),
            Self::Localising(localiser) => Self::Localised(localiser.finish()?),
            other => other,
        })
    }

    /// One for each scan of the pass that fed it.
    pub fn corrections(&self) -> Option<&[Pose]> {
        match self {
            Self::Refined(refinement) => Some(refinement.corrections()),
            Self::Localised(localisation) => Some(localisation.corrections()),
            _ => None,
        }
    }

    /// Whether some scans were not found in the site.
    pub fn is_not_localised(&self) -> bool {
        matches!(self, Self::Localised(localisation) if !localisation.warnings.list().is_empty())
    }

    pub fn amend(&self, warnings: &mut Warnings) {
        match self {
            Self::Refined(refinement) if refinement.is_connected() => warnings.rejoin(),
            Self::Localised(localisation) => {
                warnings.merge(&localisation.warnings);
                if localisation.warnings.list().is_empty() {
                    warnings.rejoin();
                }
            }
            _ => {}
        }
    }
}
