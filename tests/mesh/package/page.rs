//! The commands on a page of the manual.

use std::fs;

use super::machine::REPOSITORY;

pub struct Page(String);

impl Page {
    pub fn read(name: &str) -> Self {
        Self(fs::read_to_string(format!("{REPOSITORY}/docs/{name}")).unwrap())
    }

    /// The shell blocks under one heading. It has at least one.
    pub fn blocks(&self, heading: &str) -> Vec<String> {
        let (_, rest) = (self.0.split_once(&format!("# {heading}\n"))).expect(heading);
        let section = rest.split("\n##").next().unwrap();
        let starts = section.split("```sh\n").skip(1);
        let blocks =
            Vec::from_iter(starts.map(|block| block.split("```").next().unwrap().to_owned()));
        assert!(!blocks.is_empty(), "no commands under {heading}");
        blocks
    }

    /// All of them, with the machine's own number where the page has 1.
    pub fn script(&self, heading: &str, number: usize) -> String {
        self.blocks(heading)
            .concat()
            .replace("N=1 ", &format!("N={number} "))
    }
}
