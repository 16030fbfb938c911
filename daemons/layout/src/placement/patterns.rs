//! The part of a name that `hash` placement goes by, so that a temporary name hashes like its final one.

use regex::bytes::{Regex, RegexBuilder};

pub const DEFAULT_RSYNC_PATTERN: &str = r"^\.(.+)\.[^.]+$";
pub const NO_PATTERN: &str = "none";
const PATTERN_BYTES: usize = 1024;
const COMPILED_BYTES: usize = 1 << 20;

/// Why a pattern cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadPattern(String);

/// The regular expressions that find a name's stem.
#[derive(Clone, Debug, Default)]
pub struct Patterns(Vec<Regex>);

impl Patterns {
    /// Compiles patterns, which are tried in this order. Each has a group in parentheses, or is `none`.
    pub fn new(patterns: &[&str]) -> Result<Self, BadPattern> {
        let used = patterns.iter().filter(|pattern| **pattern != NO_PATTERN);
        used.map(|pattern| compile(pattern)).collect::<Result<_, _>>().map(Self)
    }

    /// The first group of the first pattern that matches, or else the whole name.
    pub fn stem<'name>(&self, name: &'name [u8]) -> &'name [u8] {
        self.0.iter().find_map(|pattern| pattern.captures(name)?.get(1)).map_or(name, |stem| stem.as_bytes())
    }
}

fn compile(pattern: &str) -> Result<Regex, BadPattern> {
    if pattern.len() > PATTERN_BYTES {
        return Err(BadPattern(format!("it is longer than {PATTERN_BYTES} bytes")));
    }
    // Names are bytes, and may have newlines.
    let mut builder = RegexBuilder::new(pattern);
    match builder.unicode(false).dot_matches_new_line(true).size_limit(COMPILED_BYTES).build() {
        Ok(regex) if regex.captures_len() > 1 => Ok(regex),
        Ok(_) => Err(BadPattern("it has no group in parentheses".to_owned())),
        Err(error) => {
            let text = error.to_string();
            Err(BadPattern(text.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_temporary_name_has_the_stem_of_its_final_one() {
        let patterns = Patterns::new(&[r"^(.+)\.part$", DEFAULT_RSYNC_PATTERN]).unwrap();
        assert_eq!(patterns.stem(b".xxx.1234"), b"xxx");
        assert_eq!(patterns.stem(b".a.\xff\n.Ab12Cd"), b"a.\xff\n");
        assert_eq!(patterns.stem(b".a.part"), b".a", "the extra pattern comes first");
        assert_eq!(patterns.stem(b".profile"), b".profile");
        assert_eq!(Patterns::new(&[NO_PATTERN]).unwrap().stem(b".xxx.1234"), b".xxx.1234");
    }

    #[test]
    fn a_pattern_must_compile_and_have_a_group() {
        let refusal = |pattern| Patterns::new(&[pattern]).unwrap_err().to_string();
        assert_eq!(refusal("(a"), "unclosed group");
        assert_eq!(refusal(""), "it has no group in parentheses");
        assert!(refusal("((a{999}){999})").contains("size limit"));
    }
}
