//! Finds the nodes whose version, keys or shared settings are not those of most others.

use std::collections::{BTreeMap, BTreeSet};

use super::account::Profile;
use crate::protocol::AGREED_PARTS;

/// For each node, the names of what is odd about it. In a tie, the earlier node is taken to be right.
pub fn oddities(profiles: &[Option<&Profile>]) -> Vec<Vec<String>> {
    let mut found = vec![Vec::new(); profiles.len()];
    let mut note = |name: &str, places: Vec<usize>| {
        places
            .into_iter()
            .for_each(|place| found[place].push(name.to_owned()))
    };
    note("version", odd_ones(profiles, |one| Some(&one.version)));
    note(
        "key",
        odd_ones(profiles, |one| one.keys.as_ref().map(BTreeSet::from_iter)),
    );
    for (part, name) in AGREED_PARTS.into_iter().enumerate() {
        note(name, odd_ones(profiles, |one| Some(one.settings?[part])));
    }
    found
}

fn odd_ones<'a, T: Ord>(
    profiles: &[Option<&'a Profile>],
    read: impl Fn(&'a Profile) -> Option<T>,
) -> Vec<usize> {
    let mut places: BTreeMap<T, Vec<usize>> = BTreeMap::new();
    for (place, profile) in profiles.iter().enumerate() {
        if let Some(value) = profile.and_then(&read) {
            places.entry(value).or_default().push(place);
        }
    }
    let mut camps = Vec::from_iter(places.into_values());
    camps.sort_by_key(|camp| (std::cmp::Reverse(camp.len()), camp[0]));
    camps.into_iter().skip(1).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fewer_are_odd_even_if_they_ask_and_what_is_untold_is_not() {
        let profile = |version: &str, keys: Option<&[u16]>, ports: Option<u32>| Profile {
            version: version.into(),
            keys: keys.map(Vec::from),
            settings: ports.map(|ports| [0, 0, 0, ports]),
            ..Profile::default()
        };
        let asker = profile("2", Some(&[1, 2]), Some(7));
        let others = [
            profile("2", Some(&[2, 1]), Some(8)),
            profile("2", Some(&[1]), Some(8)),
            profile("1", None, None),
        ];
        let all = [
            Some(&asker),
            Some(&others[0]),
            Some(&others[1]),
            Some(&others[2]),
            None,
        ];
        let expected: [&[&str]; 5] = [&["[[broadcast]]"], &[], &["key"], &["version"], &[]];
        assert_eq!(oddities(&all), expected);
    }
}
