//! Divides what a node can send among its flows, by weighted max-min fairness.

/// A flow may want more if it takes over this part of what the greediest does.
const GREEDY: f64 = 0.5;

#[derive(Debug, Clone, Copy)]
pub struct Demand {
    /// Bytes a second that it sends now.
    pub rate: f64,
    pub weight: f64,
}

/// The most that any flow takes for each unit of its weight.
pub fn greediest(demands: &[Demand]) -> f64 {
    demands
        .iter()
        .map(|one| one.rate / one.weight)
        .fold(0.0, f64::max)
}

/// The rate for each unit of weight at which the flows fill the `budget`.
pub fn fair(budget: f64, mut demands: Vec<Demand>) -> f64 {
    demands.sort_by(|a, b| (a.rate / a.weight).total_cmp(&(b.rate / b.weight)));
    let (mut left, mut weights) = (budget, demands.iter().map(|one| one.weight).sum::<f64>());
    let modest = GREEDY * greediest(&demands);
    for one in demands {
        if one.rate / one.weight >= modest.min(left / weights) {
            break;
        }
        (left, weights) = (left - one.rate, weights - one.weight);
    }
    left / weights.max(f64::MIN_POSITIVE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn light_flows_get_what_they_send_and_the_others_the_rest_by_their_weights() {
        let share = |demands: &[(f64, f64)]| {
            fair(
                100.0,
                Vec::from_iter(
                    demands
                        .iter()
                        .map(|&(rate, weight)| Demand { rate, weight }),
                ),
            )
        };
        assert_eq!(share(&[(10.0, 1.0), (500.0, 1.0), (80.0, 1.0)]), 45.0);
        assert_eq!(share(&[(10.0, 1.0), (20.0, 1.0), (21.0, 1.0)]), 45.0);
        assert_eq!(share(&[(200.0, 4.0), (200.0, 1.0)]), 20.0);
        assert_eq!(share(&[(40.0, 4.0), (200.0, 1.0)]), 60.0);
    }
}
