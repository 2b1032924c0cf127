//! The comparison of caches as a table and a chart, which it puts in the docs.

use std::fmt::Write;
use std::fs;

use anyhow::{Context, Result};

const PAGE: &str = "docs/performance.md";
const CHART: &str = "docs/caches.svg";
const MARKS: [&str; 2] = ["<!-- `cargo xtask bench caches` writes this table. -->\n", "\n![The same as a chart]"];
/// Each measurement's title, its unit, and its decimals in that.
const KINDS: [(&str, f64, usize); 3] =
    [("256 MiB miss, GB/s", 1e9, 2), ("256 MiB hit, GB/s", 1e9, 2), ("4 KiB hits, 1,000 a second", 1e3, 0)];

/// A median, between its quartiles.
#[derive(Clone, Copy)]
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl Spread {
    pub fn of(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| values[values.len() * quarter / 4]);
        Self { low, median, high }
    }
}

pub struct Row {
    pub name: &'static str,
    pub rates: [Spread; 3],
    /// Processor seconds for a GiB.
    pub costs: [f64; 3],
    /// `None` for what is no cache.
    pub memory: Option<f64>,
}

/// Returns the table.
pub fn publish(rows: &[Row]) -> Result<String> {
    let table = table(rows)?;
    let page = fs::read_to_string(PAGE)?;
    let around = page.split_once(MARKS[0]).and_then(|(before, rest)| Some((before, rest.split_once(MARKS[1])?.1)));
    let (before, after) = around.with_context(|| format!("{PAGE} has lost the lines around its table"))?;
    fs::write(PAGE, [before, MARKS[0], &table, MARKS[1], after].concat())?;
    fs::write(CHART, chart(rows)?)?;
    Ok(table)
}

fn table(rows: &[Row]) -> Result<String> {
    let titles = KINDS.map(|(title, ..)| title).join(" | ");
    let mut table = format!("| | {titles} | CPU s/GiB: miss, hit, small | Peak memory |\n|---|---|---|---|---|---|\n");
    for Row { name, rates, costs: [miss, hit, small], memory } in rows {
        write!(table, "| {name} |")?;
        for (rate, (_, unit, places)) in rates.iter().zip(KINDS) {
            let [low, median, high] = [rate.low, rate.median, rate.high].map(|value| value / unit);
            write!(table, " {median:.places$} ({low:.places$} to {high:.places$}) |")?;
        }
        match memory {
            Some(bytes) => {
                writeln!(table, " {miss:.2}, {hit:.2}, {small:.1} | {:.0} MiB |", bytes / f64::from(1 << 20))?
            }
            None => table += " | |\n",
        }
    }
    Ok(table)
}

fn chart(rows: &[Row]) -> Result<String> {
    const MAX_BAR_LEN: f64 = 200.0;
    let height = 44 + 26 * rows.len();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 870 {height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='870' height='{height}' fill='#fff'/>\n"
    );
    let top = |index: usize| 36 + 26 * index;
    for (index, row) in rows.iter().enumerate() {
        writeln!(svg, "<text x='10' y='{}'>{}</text>", top(index) + 14, row.name)?;
    }
    for (kind, (title, unit, places)) in KINDS.into_iter().enumerate() {
        let left = 90.0 + 260.0 * kind as f64;
        let most = rows.iter().map(|row| row.rates[kind].high).fold(0.0, f64::max);
        writeln!(svg, "<text x='{left}' y='22' font-weight='bold'>{title}</text>")?;
        for (index, row) in rows.iter().enumerate() {
            let rate = row.rates[kind];
            let y = top(index);
            let [low, median, high] = [rate.low, rate.median, rate.high].map(|value| left + value / most * MAX_BAR_LEN);
            let fill = if index == 0 { "#0f8a68" } else { "#b4bdc9" };
            writeln!(
                svg,
                "<path d='M{left} {y}H{median:.0}v18H{left}z' fill='{fill}'/><path d='M{low:.0} {}H{high:.0}' stroke='#222'/>\
                 <text x='{:.0}' y='{}'>{:.places$}</text>",
                y + 9,
                high + 6.0,
                y + 14,
                rate.median / unit
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}
