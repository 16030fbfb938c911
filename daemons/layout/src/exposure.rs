//! Whether one failure can take more of a group's servers than its code can lose.
//!
//! A *failure domain* is what can be lost at once, such as a node or a zone. It is *fatal* to a group if it has more of
//! its servers than the group has parities.

use std::collections::BTreeMap;
use std::fmt;

use crate::code::Code;

/// The fatal domains of a group, of which there is at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exposure {
    code: Code,
    /// How many domains the group's servers are in.
    domains: usize,
    /// Each with how many servers it has.
    pub fatal: Vec<(String, usize)>,
}

impl Exposure {
    /// `domains` has each server's. It is `None` if none is fatal.
    pub fn of<'a>(code: Code, domains: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let mut counts = BTreeMap::<&str, usize>::new();
        for domain in domains {
            *counts.entry(domain).or_default() += 1;
        }
        let fatal = counts.iter().filter(|(_, count)| **count > code.parity());
        let fatal: Vec<_> = fatal.map(|(domain, count)| ((*domain).to_owned(), *count)).collect();
        if fatal.is_empty() { None } else { Some(Self { code, domains: counts.len(), fatal }) }
    }

    /// The nearest codes that survive the loss of any one of these domains: with the group's parities and less data,
    /// and with its data and more parities. With one domain there is none.
    pub fn fitting_codes(&self) -> Vec<Code> {
        let fits = |code: &Code| code.servers() <= code.parity() * self.domains;
        let narrower =
            Code::all().filter(|code| code.parity() == self.code.parity() && code.data() <= self.code.data());
        let stronger =
            Code::all().filter(|code| code.data() == self.code.data() && code.parity() >= self.code.parity());
        let mut codes: Vec<_> =
            narrower.filter(fits).last().into_iter().chain(stronger.filter(fits).take(1)).collect();
        codes.dedup();
        codes
    }

    /// The same, for a person.
    pub fn remedy(&self) -> String {
        let codes: Vec<_> = self.fitting_codes().iter().map(Code::to_string).collect();
        if codes.is_empty() {
            return "no code survives with one failure domain, and 1+1 would with two".to_owned();
        }
        format!("{} would fit, spread evenly over these {} domains", codes.join(" or "), self.domains)
    }
}

/// A clause that says what is wrong and what would be right.
impl fmt::Display for Exposure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fatal: Vec<_> =
            self.fatal.iter().map(|(domain, count)| format!("{domain} ({count} servers)")).collect();
        let Self { code, .. } = self;
        write!(
            formatter,
            "would lose data with the loss of {}, since {code} can lose only {}; {}",
            fatal.join(" or "),
            code.parity(),
            self.remedy()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn describe(code: &str, domains: &str) -> Option<String> {
        Exposure::of(code.parse().unwrap(), domains.split(' ')).map(|exposure| exposure.to_string())
    }

    #[test]
    fn every_fatal_domain_is_named_with_the_codes_that_fit() {
        assert_eq!(describe("4+2", "a b c a b c"), None);
        assert_eq!(describe("2+1", "a b c"), None);
        assert_eq!(
            describe("4+1", "a b c a b").unwrap(),
            "would lose data with the loss of a (2 servers) or b (2 servers), since 4+1 can lose only 1; \
             2+1 or 4+2 would fit, spread evenly over these 3 domains"
        );
        assert!(describe("4+2", "a a a b b c").unwrap().contains("; 4+2 would fit"));
        assert!(describe("4+2", "a a a b b b").unwrap().contains("; 2+2 would fit"));
        assert!(describe("1+1", "a a").unwrap().contains("no code survives"));
    }
}
