//! Text that people write, and text that is shown to them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const FILE_BYTES: usize = 1 << 20;
const UNITS: [(char, u64); 4] = [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

/// Reads a small file, in UTF-8 or UTF-16.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > FILE_BYTES { Err(io::Error::other("it is larger than 1 MiB")) } else { decode(&bytes) }
}

/// Decodes UTF-8 or UTF-16, and drops any byte order mark.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    // With no byte order mark, the first letter's zero byte tells.
    let unit: Option<fn([u8; 2]) -> u16> = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    let text = match unit {
        Some(unit) => decode_utf16(bytes, unit)?,
        None => decode_utf8(bytes)?,
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for letter in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(letter) = letter else { return Err(undecodable_after(&text)) };
        text.push(letter);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(undecodable_after(&text)) }
}

fn decode_utf8(bytes: &[u8]) -> io::Result<String> {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    if valid.len() == bytes.len() { Ok(valid.to_owned()) } else { Err(undecodable_after(valid)) }
}

/// The error for a file that can be decoded only as far as `valid`.
fn undecodable_after(valid: &str) -> io::Error {
    let line = 1 + valid.matches('\n').count();
    io::Error::other(format!("line {line} is not UTF-8 or UTF-16; save the file as one of those"))
}

/// Whether a letter could break a line, steer a terminal, or reorder what is shown.
pub fn is_unprintable(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The text as one line, with unprintable letters written as escapes.
pub fn printable(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_unprintable(letter) {
            line.extend(letter.escape_default());
        } else {
            line.push(letter);
        }
    }
    line
}

/// What to say of a word that is none of the known ones.
pub fn suggestion(word: &str, known: &[&str]) -> String {
    let likeness = |candidate: &str| strsim::jaro_winkler(&word.to_lowercase(), &candidate.to_lowercase());
    match known
        .iter()
        .filter(|candidate| likeness(candidate) > 0.75)
        .max_by(|one, other| likeness(one).total_cmp(&likeness(other)))
    {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("the choices are {}", known.join(", ")),
    }
}

/// The seconds in a time such as `7d`.
pub fn parse_interval(text: &str) -> Option<u64> {
    let in_unit = |(unit, seconds): (char, u64)| {
        Some(u64::from(text.strip_suffix(unit)?.parse::<u32>().ok()?) * seconds)
    };
    if text == "0" { Some(0) } else { UNITS.into_iter().find_map(in_unit) }
}

/// A number of seconds in the largest unit that divides it, as `parse_interval` reads it.
pub fn show_interval(total: u64) -> String {
    let unit = UNITS.into_iter().find(|(_, seconds)| total > 0 && total.is_multiple_of(*seconds));
    unit.map_or_else(|| "0".to_owned(), |(unit, seconds)| format!("{}{unit}", total / seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_needs_a_unit_and_is_shown_in_the_largest_that_fits() {
        let shown = |text| parse_interval(text).map(show_interval);
        assert_eq!(["0", "90s", "120m", "48h"].map(|text| shown(text).unwrap()), ["0", "90s", "2h", "2d"]);
        assert_eq!(["", "7", "d", "-1d", "1.5h", "7 d", "99999999999d"].map(shown), [const { None }; 7]);
    }

    #[test]
    fn bytes_that_are_no_text_are_refused_with_their_line() {
        let lone_surrogate = b"a\0\n\0\0\xd8b\0";
        let odd_length = b"a\0\n\0b";
        for bytes in [&b"a\n\xff\n"[..], lone_surrogate, odd_length] {
            assert!(decode(bytes).unwrap_err().to_string().starts_with("line 2 is not"), "{bytes:?}");
        }
    }

    #[test]
    fn what_would_steer_a_terminal_is_escaped_and_other_letters_are_not() {
        assert_eq!(printable("é\n\x1b[2J\u{9b}\u{202e}名"), r"é\n\u{1b}[2J\u{9b}\u{202e}名");
    }
}
