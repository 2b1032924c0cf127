//! The figures of one scrape, in Prometheus's text format.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

/// A label's value is always a constant of ours, so no traffic can add a series.
#[derive(Default)]
pub struct Exposition(Registry);

type Samples<'a> = &'a [(&'static str, f64)];

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("nearwire")
}

impl Exposition {
    pub fn counter(&self, name: &str, help: &str, value: u64) -> Result<()> {
        self.counters(name, help, "", [("", value)])
    }

    /// One series for each value of `label`, unless that is empty.
    pub fn counters(
        &self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (&'static str, u64)>,
    ) -> Result<()> {
        let labels = usize::from(!label.is_empty());
        let family = CounterVec::new(options(&format!("{name}_total"), help), &[label][..labels])?;
        for (value, count) in samples {
            family.with_label_values(&[value][..labels]).inc_by(count as f64);
        }
        self.0.register(Box::new(family))
    }

    pub fn gauge(&self, name: &str, help: &str, value: f64) -> Result<()> {
        self.gauges(name, help, "", &[("", value)])
    }

    pub fn gauges(&self, name: &str, help: &str, label: &str, samples: Samples<'_>) -> Result<()> {
        let labels = usize::from(!label.is_empty());
        let family = GaugeVec::new(options(name, help), &[label][..labels])?;
        for (value, level) in samples.iter() {
            family.with_label_values(&[*value][..labels]).set(*level);
        }
        self.0.register(Box::new(family))
    }

    pub(super) fn text(&self) -> Result<String> {
        self.gauges("build_info", "Always 1, with the version.", "version", &[(env!("CARGO_PKG_VERSION"), 1.0)])?;
        TextEncoder::new().encode_to_string(&self.0.gather())
    }
}
