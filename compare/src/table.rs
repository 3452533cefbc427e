//! Tables in which lower is better, and a chart of two of them.

use std::fmt::Write;

/// The first column is snugalloc's. A figure that was not measured is NaN.
pub struct Table {
    pub columns: Vec<&'static str>,
    rows: Vec<(String, Vec<f64>)>,
}

pub fn geometric_mean(ratios: impl Iterator<Item = f64>) -> f64 {
    let logs: Vec<f64> = ratios.filter(|ratio| !ratio.is_nan()).map(f64::ln).collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}

fn best_peer(figures: &[f64]) -> f64 {
    figures[1..].iter().copied().fold(f64::INFINITY, f64::min)
}

impl Table {
    pub fn new(columns: &[&'static str]) -> Self {
        Table { columns: columns.to_vec(), rows: Vec::new() }
    }

    pub fn add(&mut self, name: impl ToString, figures: impl IntoIterator<Item = f64>) {
        self.rows.push((name.to_string(), figures.into_iter().collect()));
    }

    /// A column's mean ratio to each row's best peer.
    fn to_best(&self, column: usize) -> f64 {
        geometric_mean(self.rows.iter().map(|(_, figures)| figures[column] / best_peer(figures)))
    }

    pub fn print(&self, title: &str, digits: usize) {
        println!(
            "| {title} | {} | ÷ best peer |\n|---|{}",
            self.columns.join(" | "),
            "--:|".repeat(self.columns.len() + 1)
        );
        for (name, figures) in &self.rows {
            let cells: Vec<String> = figures
                .iter()
                .map(|it| if it.is_nan() { "-".into() } else { format!("{it:.digits$}") })
                .collect();
            println!("| {name} | {} | {:.2} |", cells.join(" | "), figures[0] / best_peer(figures));
        }
        let to_peer =
            |column: usize| geometric_mean(self.rows.iter().map(|(_, figures)| figures[0] / figures[column]));
        let means: String =
            (1..self.columns.len()).map(|column| format!(" **{:.2}** |", to_peer(column))).collect();
        println!("| **snugalloc ÷ peer** | |{means} **{:.2}** |\n", self.to_best(0));
    }
}

/// Saves the chart of a `suite` beside this program.
pub fn save_chart(suite: &str, title: &str, [time, memory]: &[Table; 2]) {
    let path = std::env::current_exe().expect("a program has a path").with_file_name(format!("{suite}.svg"));
    std::fs::write(&path, chart(title, time, memory)).expect("the build folder is writable");
    eprintln!("The chart is {}", path.display());
}

/// Each allocator's time against its memory, as SVG.
fn chart(title: &str, time: &Table, memory: &Table) -> String {
    let points: Vec<(f64, f64)> =
        (0..time.columns.len()).map(|column| (memory.to_best(column), time.to_best(column))).collect();
    let fifths = |figure: fn(&(f64, f64)) -> f64| {
        let (low, high) =
            points.iter().map(figure).fold((1.0_f64, 1.0_f64), |(low, high), it| (low.min(it), high.max(it)));
        ((low * 5.0 - 0.2).floor() as i32, (high * 5.0 + 0.5).ceil() as i32)
    };
    let (across, up) = (fifths(|point| point.0), fifths(|point| point.1));
    let share = |value: f64, (low, high): (i32, i32)| (value * 5.0 - f64::from(low)) / f64::from(high - low);
    let (x, y) =
        (|value: f64| 70.0 + 520.0 * share(value, across), |value: f64| 320.0 - 290.0 * share(value, up));
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 620 380' width='620' font-family='sans-serif' font-size='13'>\n\
         <rect width='620' height='380' fill='white'/>\n\
         <text x='330' y='365' text-anchor='middle'>peak resident memory ÷ each program's best peer (lower is better)</text>\n\
         <text transform='translate(20 175) rotate(-90)' text-anchor='middle'>time ÷ each program's best peer</text>\n",
    );
    _ = writeln!(svg, "<text x='330' y='19' text-anchor='middle' font-weight='bold'>{title}</text>");
    for tick in (across.0..=across.1).map(|fifth| f64::from(fifth) / 5.0) {
        _ = writeln!(
            svg,
            "<path d='M{0:.0} 30V320' stroke='#ddd'/><text x='{0:.0}' y='338' text-anchor='middle'>{tick:.1}</text>",
            x(tick)
        );
    }
    let step = usize::try_from(up.1 - up.0).unwrap_or(0) / 10 + 1;
    for tick in (up.0..=up.1).step_by(step).map(|fifth| f64::from(fifth) / 5.0) {
        _ = writeln!(
            svg,
            "<path d='M70 {0:.0}H590' stroke='#ddd'/><text x='62' y='{0:.0}' dy='4' text-anchor='end'>{tick:.1}</text>",
            y(tick)
        );
    }
    for (column, (name, point)) in time.columns.iter().zip(&points).enumerate() {
        let (x, y) = (x(point.0), y(point.1));
        // Our name is on the left of its point, where it does not run into a close peer's.
        let (colour, side) =
            if column == 0 { ("#d1245a", "dx='-10' text-anchor='end'") } else { ("#24589c", "dx='10'") };
        _ = writeln!(
            svg,
            "<circle cx='{x:.0}' cy='{y:.0}' r='6' fill='{colour}'/><text x='{x:.0}' y='{y:.0}' {side} dy='4'>{name}</text>"
        );
    }
    svg + "</svg>\n"
}
