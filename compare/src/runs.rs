//! Interleaved runs of processes, and the medians of their figures.

use crate::table::Table;
use std::path::PathBuf;

/// A table's title, and the digits that it shows after the point.
pub type Heading = (&'static str, usize);

pub const TIME: Heading = ("Time, ms", 0);
pub const PEAK: Heading = ("Peak resident MiB", 1);

pub struct Run<const N: usize> {
    /// One for each heading.
    pub figures: [f64; N],
    /// What no allocator may change.
    pub result: String,
}

pub fn beside_this(name: &str) -> PathBuf {
    std::env::current_exe().expect("a program has a path").with_file_name(name)
}

/// Prints a table for each heading, and gives them.
pub fn measure<T, const N: usize>(
    headings: [Heading; N],
    columns: &[&'static str],
    rows: &[(String, T)],
    rounds: usize,
    run: impl Fn(&T, usize) -> Run<N>,
) -> [Table; N] {
    let mut tables = headings.map(|_| Table::new(columns));
    for (name, row) in rows {
        let runs: Vec<Vec<Run<N>>> =
            (0..rounds).map(|_| (0..columns.len()).map(|column| run(row, column)).collect()).collect();
        assert!(
            runs.iter().flatten().all(|run| run.result == runs[0][0].result),
            "{name}: the results differ"
        );
        for (figure, table) in tables.iter_mut().enumerate() {
            table.add(
                name,
                (0..columns.len()).map(|column| {
                    let mut figures: Vec<f64> =
                        runs.iter().map(|round| round[column].figures[figure]).collect();
                    figures.sort_by(f64::total_cmp);
                    figures[rounds / 2]
                }),
            );
        }
    }
    tables.iter().zip(headings).for_each(|(table, (title, digits))| table.print(title, digits));
    tables
}
