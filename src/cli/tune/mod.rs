//! `tilio tune`: which settings a recording needs, and what they cost in time and memory.

mod args;
mod plot;
mod search;
mod trial;

use std::io::Write;
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
pub use args::Args;
use args::Axis;
use search::{Choice, Cost, Limits};
use tilio::eval::Trajectory;
use tilio::settings::Settings;
pub use trial::measured_run;

pub fn execute(args: Args) -> Result<()> {
    let (present, axes) = (args.settings.load()?, args.axes());
    let lengths = Vec::from_iter(axes.iter().map(|axis| axis.values.len()));
    let alone = |axis: usize, value: usize| {
        Choice::from_iter((0..axes.len()).map(|at| (at == axis).then_some(value)))
    };
    let each_alone = Vec::from_iter(
        lengths
            .iter()
            .enumerate()
            .map(|(axis, &length)| Vec::from_iter((0..length).map(|value| alone(axis, value)))),
    );
    let small_grid = search::small_grid(&lengths);
    for choice in small_grid.clone().unwrap_or_else(|| each_alone.concat()) {
        settings_of(&present, &axes, &choice)?;
    }
    check_output(&args)?;
    // Ctrl-C reaches the running cell too. Outlive it, to remove its files.
    super::interrupt::defer();

    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    let stand_in =
        args.reference.is_none().then(|| trial::refined_poses(&args, scratch.path())).transpose()?;
    let mut trials = Trials {
        args: &args,
        present: &present,
        axes: &axes,
        stand_in,
        scratch: scratch.path(),
        settings: Vec::new(),
        costs: Vec::new(),
        changes: Vec::new(),
    };
    let limits = Limits { ms_per_scan: args.max_ms, peak_mb: args.max_mb };
    let choices = match small_grid {
        Some(choices) => choices,
        None => {
            let as_present = trials.run(&Choice::new())?;
            let effects =
                each_alone.iter().map(|choices| choices.iter().map(|choice| trials.run(choice)).collect());
            let mut choices = search::promising(as_present, &effects.collect::<Result<Vec<_>>>()?, limits);
            // Two values that are sound alone may contradict each other.
            choices.retain(|choice| settings_of(&present, &axes, choice).is_ok());
            choices
        }
    };
    for choice in &choices {
        trials.run(choice)?;
    }
    let of_the_grid = trials.costs.len();
    trials.run(&Choice::new())?;
    conclude(&trials, of_the_grid, limits)
}

/// The settings that have been run, what each cost, and its values other than the tile size and the radius.
struct Trials<'a> {
    args: &'a Args,
    present: &'a Settings,
    axes: &'a [Axis],
    stand_in: Option<Trajectory>,
    scratch: &'a Path,
    settings: Vec<Settings>,
    costs: Vec<Cost>,
    changes: Vec<String>,
}

impl Trials<'_> {
    /// Runs `choice` and prints its row, unless the same settings have been run.
    fn run(&mut self, choice: &Choice) -> Result<Cost> {
        let settings = settings_of(self.present, self.axes, choice)?;
        if let Some(index) = self.settings.iter().position(|known| *known == settings) {
            return Ok(self.costs[index]);
        }
        let cost = trial::measure(self.args, &settings, self.stand_in.as_ref(), self.scratch)?;
        if self.costs.is_empty() {
            let measure = if self.stand_in.is_some() { "off refined, m" } else { "ATE, m" };
            say(&format!("tile_size  radius {measure:>14}  ms a scan  peak MB"));
        }
        let others =
            values_of(self.axes, choice).filter(|(key, _)| !["tile_size", "local_map_radius"].contains(key));
        self.changes.push(others.map(|(key, value)| format!("  {key}={value}")).collect());
        self.settings.push(settings);
        self.costs.push(cost);
        say(&self.row(self.costs.len() - 1));
        Ok(cost)
    }

    fn row(&self, index: usize) -> String {
        let (settings, Cost { error, ms_per_scan, peak_mb, lost_track }) =
            (&self.settings[index], self.costs[index]);
        let memory = peak_mb.map_or("unknown".to_owned(), |megabytes| format!("{megabytes:.0}"));
        let changes = if settings == self.present { "  present settings" } else { &self.changes[index] };
        let lost = if lost_track { "  lost track" } else { "" };
        format!(
            "{:>9} {:>7} {error:>14.5} {ms_per_scan:>10.2} {memory:>8}{changes}{lost}",
            settings.tile_size, settings.local_map_radius
        )
    }
}

/// Prints the front, and writes the plot and the best of the first `of_the_grid` trials.
fn conclude(trials: &Trials, of_the_grid: usize, limits: Limits) -> Result<()> {
    let (Args { out, force, .. }, costs) = (trials.args, &trials.costs);
    let unbeaten = search::unbeaten(costs);
    say("\nNo other beats these on error, time and memory together:");
    for (rank, &index) in unbeaten.iter().enumerate() {
        say(&format!("{:<4}{}", format!("#{}", rank + 1), &trials.row(index)[4..]));
    }
    let plot = out.with_extension("svg");
    if *force || !plot.exists() {
        fs::write(&plot, plot::svg(costs, &unbeaten))
            .with_context(|| format!("cannot write {}", plot.display()))?;
        say(&format!("They are drawn in {}", plot.display()));
    }
    let index = search::best_of(&costs[..of_the_grid], limits)
        .context("no settings that were tried keep to the limits, so none were written")?;
    if search::best_of(costs, limits) == Some(of_the_grid) {
        say("The present settings do better than any of the grid");
    }
    let mut best = trials.settings[index].clone();
    // Those chose the stretch to tune on, not the one to run.
    best.start = 0.0;
    best.duration = None;
    fs::write(out, best.to_yaml()).with_context(|| format!("cannot write {}", out.display()))?;
    let changes = trials.changes[index].replace("  ", ", ").replace('=', " ");
    say(&format!(
        "Best: tile_size {}, local_map_radius {}{changes}. Use it with `tilio run BAG -c {}`",
        best.tile_size,
        best.local_map_radius,
        out.display()
    ));
    Ok(())
}

fn check_output(args: &Args) -> Result<()> {
    let out = args.out.display();
    ensure!(args.force || !args.out.exists(), "{out} exists. Choose another file with -o, or add --force");
    let folder = args.out.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(
        folder.is_none_or(Path::is_dir) && !args.out.is_dir(),
        "cannot write {out}: -o takes a file in a folder that exists"
    );
    Ok(())
}

fn values_of<'a>(axes: &'a [Axis], choice: &'a Choice) -> impl Iterator<Item = (&'a str, &'a str)> {
    axes.iter()
        .zip(choice)
        .filter_map(|(axis, value)| Some((axis.key.as_str(), axis.values[(*value)?].as_str())))
}

fn settings_of(present: &Settings, axes: &[Axis], choice: &Choice) -> Result<Settings> {
    let mut settings = present.clone();
    values_of(axes, choice).try_for_each(|(key, value)| settings.set(key, value))?;
    settings.validate()?;
    Ok(settings)
}

/// The result is the file, so a closed pipe must not end the work.
fn say(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}
