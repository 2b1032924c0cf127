//! Ranks agents and peers by what this host has measured of them. No I/O, and no clock.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::Ranking;

/// Scores this close are a tie, so that noise does not move the hosts of a site to different agents.
const TIE: f64 = 0.1;
/// Round trips that differ by much less than this are as good as each other.
const NEGLIGIBLE_MS: f64 = 2.0;
const TRIPS_KEPT: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measures {
    pub round_trip_ms: f64,
    /// Bytes a second, once a transfer has shown it.
    pub bandwidth: Option<f64>,
    /// From 0 to 1, by its own account.
    pub health: f64,
    /// Its place in `ranking.prefer`.
    pub preferred: Option<usize>,
}

/// Smooths the samples of one member.
#[derive(Default)]
pub struct Gauge {
    trips: Vec<Duration>,
    bandwidth: Option<f64>,
}

impl Gauge {
    pub fn add_round_trip(&mut self, took: Duration) {
        self.trips.insert(0, took);
        self.trips.truncate(TRIPS_KEPT);
    }

    /// A transfer may be slow because its server or its program is, so a slow one counts for less than a fast one.
    pub fn add_transfer(&mut self, bytes: u64, took: Duration) {
        let sample = bytes as f64 / took.as_secs_f64().max(1e-4);
        let weight = |known: f64| if sample > known { 0.5 } else { 0.1 };
        self.bandwidth = Some(self.bandwidth.map_or(sample, |known| known + weight(known) * (sample - known)));
    }

    /// The least of the last few, since a queue only ever adds to it.
    pub fn round_trip(&self) -> Duration {
        self.trips.iter().min().copied().unwrap_or_default()
    }

    pub fn bandwidth(&self) -> Option<f64> {
        self.bandwidth
    }
}

#[derive(Clone)]
pub struct Ranked<T> {
    pub member: T,
    pub measures: Measures,
    /// From 0 to 1: the weighted mean of its health, and of how near its other measures are to the best.
    pub score: f64,
}

/// Best first. Those that tie keep their order.
pub fn rank<T>(candidates: Vec<(T, Measures)>, weights: &Ranking) -> Vec<Ranked<T>> {
    let all = || candidates.iter().map(|(_, measures)| measures);
    let nearest = all().map(|measures| measures.round_trip_ms).fold(f64::MAX, f64::min);
    let bandwidths = || all().filter_map(|measures| measures.bandwidth);
    let slowest = bandwidths().reduce(f64::min);
    let fastest = bandwidths().fold(1.0, f64::max);
    let score = |measures: &Measures| {
        let parts = [
            (weights.round_trip, (nearest + NEGLIGIBLE_MS) / (measures.round_trip_ms + NEGLIGIBLE_MS)),
            (weights.bandwidth, measures.bandwidth.or(slowest).map_or(1.0, |bandwidth| bandwidth / fastest)),
            (weights.health, measures.health),
        ];
        let total: f64 = parts.iter().map(|(weight, _)| weight).sum();
        if total > 0.0 { parts.iter().map(|(weight, part)| weight * part).sum::<f64>() / total } else { 1.0 }
    };
    let mut rest: Vec<Ranked<T>> =
        candidates.into_iter().map(|(member, measures)| Ranked { score: score(&measures), member, measures }).collect();
    let mut ranked = Vec::with_capacity(rest.len());
    while let Some(best) = rest.iter().map(|one| one.score).reduce(f64::max) {
        ranked.extend(rest.extract_if(.., |one| one.score.total_cmp(&(best - TIE)).is_ge()));
    }
    ranked.sort_by_key(|one| one.measures.preferred.unwrap_or(usize::MAX));
    ranked
}

/// How busy a daemon is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Load {
    /// The load average, for each core.
    pub processors: f32,
    /// The share of the connections that it can take.
    pub connections: f32,
    /// The share of its store that it has replaced within about the last hour.
    pub churn: f32,
}

impl Load {
    /// From 0 to 1. It is halved by busy cores, by half of the connections, or by a whole store's churn.
    pub fn health(&self) -> f64 {
        let [processors, connections, churn] =
            [self.processors, self.connections, self.churn].map(|part| f64::from(part).max(0.0));
        (1.0 - connections).max(0.0) / (1.0 + processors * processors) / (1.0 + churn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(members: &[(f64, Option<f64>, f64)], weights: &Ranking) -> Vec<usize> {
        let measures =
            |&(round_trip_ms, bandwidth, health)| Measures { round_trip_ms, bandwidth, health, preferred: None };
        rank(members.iter().map(measures).enumerate().collect(), weights).iter().map(|one| one.member).collect()
    }

    #[test]
    fn each_measure_decides_when_its_weight_does() {
        let members = [(100.0, Some(1e6), 1.0), (100.0, Some(1e7), 0.2), (10.0, None, 0.2)];
        let only = |round_trip, bandwidth, health| Ranking { round_trip, bandwidth, health, prefer: Vec::new() };
        let firsts = [only(1.0, 0.0, 0.0), only(0.0, 1.0, 0.0), only(0.0, 0.0, 1.0), only(0.0, 0.0, 0.0)];
        assert_eq!(firsts.map(|weights| order(&members, &weights)[0]), [2, 1, 0, 0]);
    }

    #[test]
    fn noise_changes_no_order_and_a_preference_beats_any_score() {
        assert_eq!(order(&[(41.0, Some(9e6), 0.9), (40.0, Some(1e7), 0.95)], &Ranking::default()), [0, 1]);
        assert_eq!(order(&[(0.4, None, 1.0), (0.1, None, 1.0)], &Ranking::default()), [0, 1]);
        let good = Measures { health: 1.0, ..Measures::default() };
        let poor = Measures::default();
        let candidates =
            vec![(0, good), (1, Measures { preferred: Some(1), ..good }), (2, Measures { preferred: Some(0), ..poor })];
        assert!(rank(candidates, &Ranking::default()).iter().map(|one| one.member).eq([2, 1, 0]));
    }

    #[test]
    fn health_is_from_0_to_1_whatever_a_member_reports() {
        let health = |processors, connections, churn| Load { processors, connections, churn }.health();
        assert_eq!([health(0.0, 0.0, 0.0), health(1.0, 0.0, 0.0), health(0.0, 0.5, 1.0)], [1.0, 0.5, 0.25]);
        for odd in [f32::NAN, f32::INFINITY, -3.0, 7.0] {
            assert!(
                [health(odd, 0.0, 0.0), health(0.0, odd, 0.0), health(0.0, 0.0, odd)]
                    .iter()
                    .all(|h| (0.0..=1.0).contains(h))
            );
        }
    }

    #[test]
    fn one_slow_sample_moves_little() {
        let mut gauge = Gauge::default();
        for (millis, bytes) in [(40, 1000), (900, 0)] {
            gauge.add_round_trip(Duration::from_millis(millis));
            gauge.add_transfer(bytes, Duration::from_secs(1));
        }
        assert_eq!((gauge.round_trip().as_millis(), gauge.bandwidth()), (40, Some(900.0)));
    }
}
