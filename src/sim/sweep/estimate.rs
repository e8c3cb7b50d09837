//! The mean of some runs, with its 95% confidence interval by Student's t.

use std::fmt;

use serde::Serialize;

/// The 97.5th percentile of t, for 1 to 10 degrees of freedom.
const T: [f64; 10] = [
    12.7062, 4.3027, 3.1824, 2.7764, 2.5706, 2.4469, 2.3646, 2.3060, 2.2622, 2.2281,
];

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Estimate {
    pub mean: f64,
    /// Half the interval's width. One run gives none.
    pub ci95: Option<f64>,
    /// The runs in which the figure was defined.
    pub n: usize,
}

impl Estimate {
    /// `samples` is not empty.
    pub fn of(samples: &[f64]) -> Self {
        let n = samples.len();
        let mean = samples.iter().sum::<f64>() / n as f64;
        let squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
        let ci95 = (n > 1).then(|| student(n - 1) * (squares / (n * (n - 1)) as f64).sqrt());
        Self { mean, ci95, n }
    }
}

fn student(freedom: usize) -> f64 {
    // Past the table: the series in Abramowitz and Stegun, 26.7.5.
    let v = freedom as f64;
    let series = 1.959_964 + 2.372_272 / v + 2.822_499 / v.powi(2) + 2.555_85 / v.powi(3);
    T.get(freedom - 1).copied().unwrap_or(series)
}

impl fmt::Display for Estimate {
    /// To about four figures.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decimals = [10.0, 100.0, 1000.0]
            .iter()
            .filter(|&&limit| self.mean < limit)
            .count();
        write!(f, "{:.decimals$}", self.mean)?;
        self.ci95
            .map_or(Ok(()), |half| write!(f, " ±{half:.decimals$}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_match_the_printed_tables() {
        assert_eq!(
            Estimate::of(&[1.0, 2.0, 3.0, 4.0, 5.0]).to_string(),
            "3.000 ±1.963"
        );
        assert_eq!(Estimate::of(&[250.0]).to_string(), "250.0");
        for (freedom, t) in [(11, 2.201), (19, 2.093), (120, 1.980)] {
            assert!((student(freedom) - t).abs() < 0.001, "{freedom}");
        }
    }
}
