//! Draws the trials as an SVG: their error against their time, and against their memory.

use std::fmt::Write;

use super::search::Cost;

/// The edge of a panel, and the room around it, px.
const PANEL: f64 = 320.0;
const MARGIN: f64 = 70.0;

/// A logarithmic axis.
struct Scale {
    low: f64,
    high: f64,
}

impl Scale {
    fn around(values: impl Iterator<Item = f64> + Clone) -> Self {
        let values = values.map(|value| value.max(1e-6));
        Self { low: values.clone().fold(f64::MAX, f64::min) / 1.1, high: values.fold(0.0, f64::max) * 1.1 }
    }

    /// Pixels from the low end.
    fn place(&self, value: f64) -> f64 {
        PANEL * (value.max(self.low) / self.low).ln() / (self.high / self.low).ln()
    }

    fn ticks(&self) -> [f64; 3] {
        [self.low, (self.low * self.high).sqrt(), self.high]
    }
}

/// The trials in `unbeaten` are numbered as there, and the others are grey.
pub fn svg(costs: &[Cost], unbeaten: &[usize]) -> String {
    let cell = PANEL + 2.0 * MARGIN;
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{}" height="{cell}" font-family="sans-serif" font-size="12" text-anchor="middle" style="background:white">"#,
        2.0 * cell
    );
    let times = Vec::from_iter(costs.iter().map(|cost| cost.ms_per_scan));
    let memories = Vec::from_iter(costs.iter().map(|cost| cost.peak_mb.unwrap_or(0.0)));
    for (left, label, values) in [(MARGIN, "ms a scan", times), (cell + MARGIN, "peak MB", memories)] {
        let points = Vec::from_iter(values.into_iter().zip(costs.iter().map(|cost| cost.error)));
        svg += &format!(
            r#"<g transform="translate({left} {MARGIN})">{}</g>"#,
            panel(label, &points, unbeaten).unwrap_or_default()
        );
    }
    svg + "</svg>\n"
}

fn panel(label: &str, points: &[(f64, f64)], unbeaten: &[usize]) -> Result<String, std::fmt::Error> {
    let (across, up) =
        (Scale::around(points.iter().map(|it| it.0)), Scale::around(points.iter().map(|it| it.1)));
    let mut svg = format!(
        r#"<rect width="{PANEL}" height="{PANEL}" fill="none" stroke="gray"/><text y="-12">error, m</text>"#
    );
    write!(svg, r#"<text x="{}" y="{}">{label}</text>"#, PANEL / 2.0, PANEL + 40.0)?;
    for (value, error) in across.ticks().into_iter().zip(up.ticks()) {
        write!(svg, r#"<text x="{:.0}" y="{}">{value:.1}</text>"#, across.place(value), PANEL + 18.0)?;
        write!(svg, r#"<text x="-30" y="{:.0}">{error:.4}</text>"#, PANEL + 4.0 - up.place(error))?;
    }
    for (index, &(value, error)) in points.iter().enumerate() {
        let (x, y) = (across.place(value), PANEL - up.place(error));
        let rank = unbeaten.iter().position(|&other| other == index);
        write!(
            svg,
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{}"/>"#,
            rank.map_or("silver", |_| "royalblue")
        )?;
        if let Some(rank) = rank {
            write!(svg, r#"<text x="{x:.1}" y="{:.1}">{}</text>"#, y - 8.0, rank + 1)?;
        }
    }
    Ok(svg)
}
