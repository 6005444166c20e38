//! Chooses which combinations of values to run, and ranks the results.
//!
//! A small grid is run in full. In a larger one each value is run alone. Taking their effects to multiply, that predicts
//! every combination, and those that no other is predicted to beat are run too.

/// A grid of up to this many combinations is run in full.
const SMALL_GRID: usize = 12;
/// So many of the predicted combinations are run.
const MOST_PREDICTED: usize = 8;
/// Errors within this factor of the least are a tie, which the fastest wins.
const TIE: f64 = 1.002;

/// For each axis, the number of a value; or `None` for the present settings' own.
pub type Choice = Vec<Option<usize>>;

#[derive(Debug, Clone, Copy)]
pub struct Cost {
    /// The ATE, m.
    pub error: f64,
    pub ms_per_scan: f64,
    pub peak_mb: Option<f64>,
    pub lost_track: bool,
}

impl Cost {
    fn parts(&self) -> [f64; 3] {
        [self.error, self.ms_per_scan, self.peak_mb.unwrap_or(0.0)]
    }

    /// No worse in error, time and memory, and better in one.
    fn beats(&self, other: &Self) -> bool {
        let is_no_worse = self.parts().iter().zip(other.parts()).all(|(own, other)| *own <= other);
        if self.lost_track == other.lost_track {
            is_no_worse && self.parts() != other.parts()
        } else {
            other.lost_track
        }
    }

    /// This cost, with a change that took `before` to `after`.
    fn changed(&self, before: &Self, after: &Self) -> Self {
        let factor = |before: f64, after: f64| if before > 0.0 { after / before } else { 1.0 };
        Self {
            error: self.error * factor(before.error, after.error),
            ms_per_scan: self.ms_per_scan * factor(before.ms_per_scan, after.ms_per_scan),
            peak_mb: self.peak_mb.map(|own| own * factor(before.parts()[2], after.parts()[2])),
            lost_track: self.lost_track || after.lost_track,
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Limits {
    pub ms_per_scan: Option<f64>,
    pub peak_mb: Option<f64>,
}

impl Limits {
    fn allow(&self, cost: &Cost) -> bool {
        let is_within = |limit: Option<f64>, value: f64| limit.is_none_or(|limit| value <= limit);
        is_within(self.ms_per_scan, cost.ms_per_scan) && is_within(self.peak_mb, cost.peak_mb.unwrap_or(0.0))
    }
}

/// Every combination, for axes of these `lengths`. `None` if there are too many.
pub fn small_grid(lengths: &[usize]) -> Option<Vec<Choice>> {
    let extend = |choices: Vec<Choice>, &length: &usize| {
        let longer =
            choices.iter().flat_map(|choice| (0..length).map(|value| [&choice[..], &[Some(value)]].concat()));
        (choices.len() * length <= SMALL_GRID).then(|| longer.collect())
    };
    lengths.iter().try_fold(vec![Vec::new()], extend)
}

/// The combinations that are worth running. `alone` has the cost of each value of each axis, with the rest `present`.
pub fn promising(present: Cost, alone: &[Vec<Cost>], limits: Limits) -> Vec<Choice> {
    let (mut choices, mut costs) = (vec![Choice::new()], vec![Cost { lost_track: false, ..present }]);
    for values in alone {
        let mut longer = Vec::new();
        for (choice, cost) in choices.iter().zip(&costs) {
            for (value, effect) in values.iter().enumerate() {
                longer.push(([&choice[..], &[Some(value)]].concat(), cost.changed(&present, effect)));
            }
        }
        // What is beaten now stays so under any further factor.
        let kept = unbeaten(&Vec::from_iter(longer.iter().map(|it| it.1)));
        (choices, costs) = kept.into_iter().map(|index| longer[index].clone()).unzip();
    }
    let count = choices.len().min(MOST_PREDICTED);
    let evenly = (0..count).map(|step| step * (choices.len() - 1) / (count - 1).max(1));
    best_of(&costs, limits).into_iter().chain(evenly).map(|index| choices[index].clone()).collect()
}

/// The numbers of the costs that no other beats, the fastest first.
pub fn unbeaten(costs: &[Cost]) -> Vec<usize> {
    let mut front =
        Vec::from_iter((0..costs.len()).filter(|&at| !costs.iter().any(|other| other.beats(&costs[at]))));
    front.sort_by(|&a, &b| costs[a].ms_per_scan.total_cmp(&costs[b].ms_per_scan));
    front
}

/// The most accurate within the `limits`. A run that lost track leaves its worst scans out of the map, so it ranks
/// last whatever it measures.
pub fn best_of(costs: &[Cost], limits: Limits) -> Option<usize> {
    let allowed = costs.iter().enumerate().filter(|(_, cost)| limits.allow(cost));
    let all_lost = allowed.clone().all(|(_, cost)| cost.lost_track);
    let eligible = allowed.filter(|(_, cost)| all_lost || !cost.lost_track);
    let least = eligible.clone().map(|(_, cost)| cost.error).reduce(f64::min)?;
    let tied = eligible.filter(|(_, cost)| cost.error <= least * TIE);
    tied.min_by(|(_, a), (_, b)| a.ms_per_scan.total_cmp(&b.ms_per_scan)).map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cost((error, ms_per_scan, lost_track): (f64, f64, bool)) -> Cost {
        Cost { error, ms_per_scan, peak_mb: None, lost_track }
    }

    #[test]
    fn the_least_error_wins_but_a_tie_goes_to_the_fastest_and_a_lost_run_to_nobody() {
        let best = |costs: &[Cost]| best_of(costs, Limits::default());
        assert_eq!(best(&[(0.2, 1.0, false), (0.1, 9.0, false)].map(cost)), Some(1));
        assert_eq!(best(&[(0.1, 9.0, false), (0.1001, 2.0, false), (0.01, 1.0, true)].map(cost)), Some(1));
        assert_eq!(best(&[(0.2, 1.0, true), (0.1, 2.0, true)].map(cost)), Some(1));
    }

    #[test]
    fn a_limit_leaves_out_what_costs_more() {
        let costs = [(0.1, 9.0, false), (0.3, 4.0, false), (0.2, 2.0, false), (0.01, 1.0, true)].map(cost);
        let within =
            |milliseconds| best_of(&costs, Limits { ms_per_scan: Some(milliseconds), peak_mb: None });
        assert_eq!([within(5.0), within(0.5)], [Some(2), None]);
        assert_eq!(unbeaten(&costs), [2, 0]);
    }

    #[test]
    fn a_large_grid_is_run_only_where_the_values_own_effects_promise_something() {
        assert_eq!([&[3, 3][..], &[3, 3, 3]].map(|it| small_grid(it).map(|all| all.len())), [Some(9), None]);
        let axis = Vec::from([(1.0, 1.0, false), (0.5, 2.0, false), (2.0, 2.0, false)].map(cost));
        let choices = promising(axis[0], &vec![axis; 6], Limits::default());
        assert_eq!(choices[0], [Some(1); 6]);
        assert!(choices.len() <= 9 && choices.contains(&vec![Some(0); 6]));
        assert!(choices.iter().all(|choice| !choice.contains(&Some(2))));
    }
}
