//! How delivery falls with signal: a logistic curve that is fitted to a node's own links.

use super::tally::Count;

/// Steps of Newton's method. Each begins where the last ended.
const STEPS: usize = 6;
/// The slope is drawn toward zero as if it were known to within about this, in logits a dB.
const LIKELY_SLOPE: f64 = 0.15;

#[derive(Debug, Default)]
pub struct Curve {
    /// The share of all frames that arrive. It holds for a link whose signal is unknown.
    mean: Option<f64>,
    /// The mean signal in dBm, the logit of delivery there, and the logits that each dB adds.
    line: Option<(f64, f64, f64)>,
}

/// Half a frame is taken to have been lost, so that a few that arrived do not make a link flawless.
const DOUBT: Count = Count {
    arrived: 0.5,
    sent: 1.0,
};

fn logistic(logit: f64) -> f64 {
    1.0 / (1.0 + (-logit).exp())
}

impl Curve {
    /// Takes each link's signal, if it has one, and its frames.
    pub fn fit(links: &[(Option<f64>, Count)]) -> Self {
        let all = links.iter().fold(DOUBT, |sum, (_, count)| sum + *count);
        let points = links
            .iter()
            .filter_map(|&(signal, count)| Some((signal?, count)));
        let frames: f64 = points.clone().map(|(_, count)| count.sent).sum();
        let line = (frames > 0.0).then(|| {
            let middle = points
                .clone()
                .map(|(signal, count)| signal * count.sent)
                .sum::<f64>()
                / frames;
            let points = Vec::from_iter(
                points
                    .map(|(signal, count)| (signal - middle, count))
                    .chain([(0.0, DOUBT)]),
            );
            let share = all.arrived / all.sent;
            let start = ((share / (1.0 - share)).ln(), 0.0);
            let (level, slope) = (0..STEPS).fold(start, |line, _| improve(line, &points));
            (middle, level, slope)
        });
        Self {
            mean: all.share(),
            line,
        }
    }

    pub fn at(&self, signal: Option<f64>) -> f64 {
        match signal.zip(self.line) {
            Some((signal, (middle, level, slope))) => logistic(level + slope * (signal - middle)),
            None => self.mean.unwrap_or(DOUBT.arrived),
        }
    }
}

/// One step toward the likeliest line that does not fall as the signal rises.
fn improve((level, slope): (f64, f64), points: &[(f64, Count)]) -> (f64, f64) {
    let pull = LIKELY_SLOPE.powi(-2);
    let (mut gradient, mut bend) = ([0.0, -pull * slope], [f64::EPSILON, 0.0, pull]);
    for &(signal, count) in points {
        let expected = logistic(level + slope * signal);
        let (error, weight) = (
            count.arrived - expected * count.sent,
            count.sent * expected * (1.0 - expected),
        );
        gradient = [gradient[0] + error, gradient[1] + error * signal];
        bend = [
            bend[0] + weight,
            bend[1] + weight * signal,
            bend[2] + weight * signal * signal,
        ];
    }
    let determinant = bend[0] * bend[2] - bend[1] * bend[1];
    let tilt = ((bend[0] * gradient[1] - bend[1] * gradient[0]) / determinant).max(-slope);
    let rise = (gradient[0] - bend[1] * tilt) / bend[0];
    (level + rise.clamp(-2.0, 2.0), slope + tilt)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fit(links: &[(f64, f64)]) -> Curve {
        Curve::fit(&Vec::from_iter(
            links
                .iter()
                .map(|&(signal, share)| (Some(signal), Count::of(share, 20.0))),
        ))
    }

    #[test]
    fn the_curve_follows_the_links_wherever_the_radio_puts_its_edge() {
        for edge in [-72.0, -95.0] {
            let curve = fit(
                &[(0.0, 0.1), (3.0, 0.3), (6.0, 0.5), (12.0, 0.9), (20.0, 1.0)]
                    .map(|(above, share)| (edge + above, share)),
            );
            assert!(curve.at(Some(edge)) < 0.25 && curve.at(Some(edge + 18.0)) > 0.9);
        }
    }

    #[test]
    fn a_signal_that_misleads_is_given_no_say() {
        let curve = fit(&[(-50.0, 0.4), (-80.0, 1.0)]);
        assert_eq!(curve.at(Some(-50.0)), curve.at(Some(-80.0)));
    }
}
