//! Tries a tilio binary on random rigs, and writes the named scenes as bags.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use tilio_sim::attempt::Attempt;
use tilio_sim::rig::{Rig, SCENES};
use tilio_sim::sim_bag;

#[derive(Parser)]
enum Command {
    /// Runs random rigs, and prints what was held. It fails if one is lost in silence.
    Rigs {
        /// How many.
        #[arg(default_value_t = 100)]
        count: u64,
        /// The first one's seed.
        #[arg(long, default_value_t = 1)]
        first: u64,
        /// The binary to try.
        #[arg(long, default_value = "target/release/tilio")]
        binary: PathBuf,
        /// An earlier binary, to run beside it.
        #[arg(long)]
        against: Option<PathBuf>,
    },
    /// Writes each named scene as NAME.bag, with its true poses as NAME.tum.
    Scenes {
        /// Where to.
        folder: PathBuf,
        /// Write the random rigs with these seeds instead.
        #[arg(long, value_delimiter = ',')]
        seeds: Vec<u64>,
    },
}

fn main() -> io::Result<ExitCode> {
    match Command::parse() {
        Command::Rigs { count, first, binary, against } => {
            try_rigs(first..first + count, &binary, against.as_deref())
        }
        Command::Scenes { folder, seeds } => write_scenes(&folder, &seeds).map(|()| ExitCode::SUCCESS),
    }
}

fn try_rigs(seeds: std::ops::Range<u64>, binary: &Path, against: Option<&Path>) -> io::Result<ExitCode> {
    let (folder, mut results) = (tempfile::tempdir()?, Vec::new());
    let bag = folder.path().join("rig.bag");
    let in_words = |it: &Attempt| {
        format!("{:8.3} m {:5}{:9}", it.error, if it.is_held { "" } else { "LOST" }, it.verdict)
    };
    for seed in seeds {
        let rig = Rig::random(seed);
        rig.write_bag(&bag);
        let now = Attempt::of(binary, &rig, &bag)?;
        let before = against.map(|earlier| Attempt::of(earlier, &rig, &bag)).transpose()?;
        let was = before.as_ref().map_or(String::new(), |before| format!("was {}", in_words(before)));
        println!("{seed:5}{}{was}{}", in_words(&now), rig.description);
        results.push((seed, now, before));
    }
    let seeds_of = |applies: fn(&Attempt, Option<&Attempt>) -> bool| {
        Vec::from_iter(
            results.iter().filter(|(_, now, before)| applies(now, before.as_ref())).map(|(seed, ..)| *seed),
        )
    };
    let silent = seeds_of(|now, _| now.is_lost_in_silence());
    println!("held: {} of {}", seeds_of(|now, _| now.is_held).len(), results.len());
    println!("held, but doubted: {}", seeds_of(|now, _| now.is_held && now.verdict != "good").len());
    println!("within their error bound: {}", seeds_of(|now, _| now.error <= now.error_bound).len());
    println!("lost in silence: {silent:?}");
    if against.is_some() {
        println!(
            "newly lost: {:?}",
            seeds_of(|now, before| !now.is_held && before.is_some_and(|it| it.is_held))
        );
        println!(
            "newly held: {:?}",
            seeds_of(|now, before| now.is_held && before.is_some_and(|it| !it.is_held))
        );
    }
    Ok(if silent.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn write_scenes(folder: &Path, seeds: &[u64]) -> io::Result<()> {
    std::fs::create_dir_all(folder)?;
    let named =
        SCENES.iter().filter(|_| seeds.is_empty()).map(|&scene| (scene.to_owned(), Rig::named(scene)));
    for (name, rig) in named.chain(seeds.iter().map(|&seed| (seed.to_string(), Rig::random(seed)))) {
        rig.write_bag(&folder.join(format!("{name}.bag")));
        std::fs::write(folder.join(format!("{name}.tum")), sim_bag::truth(&rig.sim, rig.seconds))?;
        println!("{name}: {}", rig.description);
    }
    Ok(())
}
