//! The back end of `--refine` and `--in-map`. One pass feeds it, and the next writes the corrected poses.

use super::error::RunError;
use super::options::RunOptions;
use super::site_files::SiteFiles;
use super::visits::{Assembly, name_of, open_site};
use crate::earth::Georeferencer;
use crate::geometry::Pose;
use crate::occupancy::DiskMap;
use crate::odometry::Registration;
use crate::output::{Outputs, SiteSummary, Summary};
use crate::refine::{Refinement, Refiner, Warp};
use crate::site::{Localisation, Localiser, NOT_FOUND, Site};
use crate::warning::{WarningCode, Warnings};

#[derive(Debug, Default)]
pub(super) enum BackEnd {
    #[default]
    None,
    /// Gathers submaps, and holds the site that is to be extended, if any.
    Refining(Box<Refiner>, Option<Site>),
    Localising(Box<Localiser>),
    Refined(Box<Refinement>, Option<Site>),
    Localised(Box<Localisation>, Site),
}

impl BackEnd {
    pub fn new(options: &RunOptions, gnss: Option<&Georeferencer>) -> Result<Self, RunError> {
        let site = options.in_map.as_ref().map(open_site).transpose()?;
        Ok(match (options.refine, site) {
            (false, None) => Self::None,
            (true, site) => Self::Refining(Refiner::new()?.into(), site),
            (false, Some(site)) => {
                let mut localiser = Localiser::new(site, options.settings.guess_in_site());
                let receivers = gnss.into_iter().flat_map(|gnss| &gnss.receivers);
                receivers.flat_map(|receiver| &receiver.fixes).for_each(|fix| localiser.add_fix(fix));
                Self::Localising(localiser.into())
            }
        })
    }

    /// Whether it needs a whole pass before anything can be written.
    pub fn is_open(&self) -> bool {
        matches!(self, Self::Refining(..) | Self::Localising(_))
    }

    /// Whether it has been fed a pass.
    pub fn has_scans(&self) -> bool {
        match self {
            Self::Refining(refiner, _) => refiner.has_scans(),
            Self::Localising(localiser) => localiser.has_scans(),
            _ => false,
        }
    }

    /// Forgets the scans of a pass that was refuted.
    pub fn restart(&mut self) -> Result<(), RunError> {
        match self {
            Self::Refining(refiner, _) => **refiner = Refiner::new()?,
            Self::Localising(localiser) => localiser.restart(),
            _ => {}
        }
        Ok(())
    }

    pub fn add(&mut self, registration: &Registration) -> Result<(), RunError> {
        match self {
            Self::Refining(refiner, _) => refiner.add(registration)?,
            Self::Localising(localiser) => localiser.add(registration)?,
            _ => {}
        }
        Ok(())
    }

    /// `gnss` has had the estimates of the pass.
    pub fn conclude(
        self,
        options: &RunOptions,
        gnss: Option<&Georeferencer>,
        is_stopped: &mut dyn FnMut() -> bool,
    ) -> Result<Self, RunError> {
        Ok(match self {
            Self::Refining(mut refiner, mut site) => {
                refiner.set_levelling(options.settings.level);
                let mut refinement = refiner.finish_unless(gnss, is_stopped)?;
                if let Some(site) = &mut site {
                    refinement.join(site, options.settings.guess_in_site())?;
                }
                Self::Refined(refinement.into(), site)
            }
            Self::Localising(localiser) => {
                let site = localiser.site().clone();
                Self::Localised(localiser.finish()?.into(), site)
            }
            other => other,
        })
    }

    /// One for each scan of the pass that fed it.
    pub fn corrections(&self) -> Option<&[Pose]> {
        match self {
            Self::Refined(refinement, _) => Some(refinement.corrections()),
            Self::Localised(localisation, _) => Some(localisation.corrections()),
            _ => None,
        }
    }

    /// Corrects the scan with this `number`.
    pub fn apply(&self, number: usize, registration: &mut Registration) {
        match self {
            Self::Refined(refinement, _) => refinement.apply(number, registration),
            Self::Localised(localisation, _) => {
                if let Some((correction, by_site)) =
                    localisation.corrections().get(number).zip(localisation.error_bounds.get(number))
                {
                    registration.transform(correction);
                    registration.estimate.error_bound = by_site.min(registration.estimate.error_bound);
                }
            }
            _ => {}
        }
    }

    /// Whether some scans were not found in the site.
    pub fn is_not_localised(&self) -> bool {
        match self {
            Self::Refined(refinement, site) => site.is_some() && refinement.localisation().is_none(),
            Self::Localised(localisation, _) => !localisation.warnings.list().is_empty(),
            _ => false,
        }
    }

    /// The site whose frame the poses are in.
    pub fn site(&self) -> Option<&Site> {
        let (Self::Refined(_, Some(site)) | Self::Localised(_, site)) = self else { return None };
        Some(site).filter(|_| !self.is_not_localised())
    }

    pub fn amend(&self, warnings: &mut Warnings) {
        match self {
            Self::Refined(..) if self.is_not_localised() => {
                warnings.doubt(WarningCode::NotLocalised, NOT_FOUND)
            }
            Self::Refined(refinement, _) if refinement.is_connected() => warnings.rejoin(),
            Self::Localised(localisation, _) if self.is_not_localised() => {
                warnings.merge(&localisation.warnings)
            }
            Self::Localised(..) => warnings.rejoin(),
            _ => {}
        }
    }

    /// Stores the site, if there is to be one, and adds its own figures to `summary`. `map` is this run's.
    pub fn finish(
        self,
        options: &RunOptions,
        (outputs, map): (&mut Outputs, Option<&DiskMap>),
        summary: &mut Summary,
    ) -> Result<(), RunError> {
        let (mut refinement, site) = match self {
            Self::Refined(refinement, site) => (refinement, site),
            Self::Localised(localisation, _) => {
                summary.localisation = Some(localisation.summary());
                return Ok(());
            }
            _ => return Ok(()),
        };
        outputs.show_refinement(&refinement);
        summary.loops = Some(refinement.loops().len());
        summary.levelled_deg = refinement.levelling().and_then(Result::ok);
        summary.not_levelled = refinement.levelling().and_then(Result::err).map(String::from);
        summary.loop_misclosures = refinement.misclosures().to_vec();
        summary.localisation = site.as_ref().map(|_| refinement.localisation().unwrap_or_default());
        let name = options.bags.first().map_or(String::new(), |bag| name_of(bag));
        refinement.describe_visit(name, summary.verdict, outputs.error_bound());
        let earlier = site.zip(options.in_map.as_ref()).filter(|_| refinement.localisation().is_some());
        let Some((site, path)) = earlier else { return Ok(refinement.save_site(outputs.path())?) };
        let layout = refinement.layout();
        // A named map is the user's to extend, and may hold the site's already.
        let map = map.filter(|_| options.settings.outofcore.map_path.is_none());
        let mut assembly = Assembly::new(outputs, map, layout.cell_size)?;
        refinement.add_points(&mut assembly.writer)?;
        let files = SiteFiles::of(path);
        summary.warnings.extend(files.warnings.list());
        assembly.add_earlier(&files, (&site, 0), &Warp::default(), &mut || false)?;
        summary.site = Some(SiteSummary::new(&layout.visits, &assembly.finish(&layout)?));
        Ok(())
    }
}
