//! The client's config file, which names a cluster and holds a credential for it.
//!
//! No message quotes a value, since any might be a key that was pasted in the wrong place.

use std::path::Path;

use serde_yaml::Value;

use crate::pki::{BadCredential, Credential};
use crate::text;
use crate::transport::{BadAddress, uri_of};

const VERSION: u64 = 1;
const KEYS: [&str; 4] = ["version", "meta", "volume", "credential"];
const META_FORM: &str = "write it as `meta: [HOST:PORT, ...]`";

/// The contents of a config file.
#[derive(Clone)]
pub struct Config {
    /// The servers of shard 0.
    pub meta: Vec<String>,
    pub volume: Option<String>,
    pub credential: Credential,
}

/// Why a config file cannot be used, with the line at fault if there is one.
#[derive(Debug, thiserror::Error)]
pub enum BadConfig {
    #[error(transparent)]
    Read(#[from] std::io::Error),
    #[error("line {0}: {1}")]
    Line(usize, String),
    #[error("{0}")]
    Whole(String),
    #[error("line {0}: the credential is not usable: {1}")]
    Credential(usize, BadCredential),
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, BadConfig> {
        Self::parse(&text::read(path)?)
    }

    pub fn parse(text: &str) -> Result<Self, BadConfig> {
        let Value::Mapping(map) = serde_yaml::from_str(text).map_err(|error| bad_syntax(text, &error))?
        else {
            return Err(BadConfig::Whole(format!("it has no keys; {META_FORM}, with a `credential`")));
        };
        let refuse = |key: &str, cause: String| BadConfig::Line(line_of(text, key), cause);
        // This comes first, since a later format may change every other key.
        if map.get("version").is_some_and(|version| version.as_u64() != Some(VERSION)) {
            return Err(refuse(
                "version",
                format!("this program reads version {VERSION}; correct it, or upgrade CPFS"),
            ));
        }
        if let Some(key) =
            map.keys().map(|key| key.as_str().unwrap_or_default()).find(|key| !KEYS.contains(key))
        {
            let shown = if key.len() <= 32 { format!("the key {key:?}") } else { "a long key".to_owned() };
            return Err(refuse(key, format!("{shown} is unknown; {}", text::suggestion(key, &KEYS))));
        }
        let list =
            map.get("meta").ok_or_else(|| BadConfig::Whole(format!("it has no `meta`; {META_FORM}")))?;
        let meta = list
            .as_sequence()
            .and_then(|all| all.iter().map(|item| item.as_str().map(str::to_owned)).collect());
        let meta: Vec<_> =
            meta.ok_or_else(|| refuse("meta", format!("`meta` is not a list of addresses; {META_FORM}")))?;
        if meta.is_empty() {
            return Err(refuse("meta", BadAddress::None.to_string()));
        } else if let Some(index) = meta.iter().position(|address| uri_of(address).is_err()) {
            return Err(refuse(
                "meta",
                format!("address {} is not HOST:PORT, or [ADDRESS]:PORT for IPv6", index + 1),
            ));
        }
        let words = |key: &str| match map.get(key) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(value)) => Ok(Some(value.clone())),
            Some(_) => Err(refuse(key, format!("`{key}` is not text; put it in quotes"))),
        };
        let lacking = "it has no `credential`; get a whole config from `cpfs volume credential` or `cpfs authority admin`";
        let volume = words("volume")?;
        let pem = words("credential")?.ok_or(BadConfig::Whole(lacking.to_owned()))?;
        let credential = Credential::parse(&pem)
            .map_err(|cause| BadConfig::Credential(line_of(text, "credential"), cause))?;
        Ok(Self { meta, volume, credential })
    }

    /// The config as text, which includes the private key.
    pub fn to_yaml(&self) -> String {
        let quoted = |text: &String| format!("'{}'", text.replace('\'', "''"));
        let meta = self.meta.iter().map(quoted).collect::<Vec<_>>().join(", ");
        let volume =
            self.volume.as_ref().map(|name| format!("volume: {}\n", quoted(name))).unwrap_or_default();
        let pem = self.credential.pem().trim_end().replace('\n', "\n  ");
        format!("version: {VERSION}\nmeta: [{meta}]\n{volume}credential: |\n  {pem}\n")
    }
}

fn bad_syntax(text: &str, error: &serde_yaml::Error) -> BadConfig {
    let line = error.location().map_or(1, |location| location.line());
    let is_tabbed = |line: &str| line.trim_start_matches(' ').starts_with('\t') && !line.trim().is_empty();
    // The parser may name the line on which the value began.
    if let Some((index, _)) =
        text.lines().enumerate().skip(line.saturating_sub(1)).find(|(_, line)| is_tabbed(line))
    {
        return BadConfig::Line(index + 1, "it is indented with a tab; YAML takes only spaces".to_owned());
    }
    let cause = error.to_string();
    // Only a complaint about a tagged value quotes it.
    let cause = cause
        .split(" at line ")
        .next()
        .filter(|cause| !cause.contains("invalid value"))
        .unwrap_or("a value is not of its tag's type");
    BadConfig::Line(line, format!("it is not YAML: {cause}"))
}

/// The number of the first line that has this key, or 1.
fn line_of(text: &str, key: &str) -> usize {
    let has_key = |line: &str| {
        let before_comment = line.split('#').next().unwrap_or_default();
        before_comment.match_indices(key).any(|(at, _)| {
            before_comment[at + key.len()..].trim_start_matches(['"', '\'', ' ']).starts_with(':')
        })
    };
    text.lines().position(has_key).map_or(1, |index| index + 1)
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;
    use crate::pki::{Authority, Identity, RENEWED_LIFETIME};

    fn written() -> String {
        let credential = Authority::generate("test").unwrap().issue(
            Identity::Administrator,
            SystemTime::now(),
            RENEWED_LIFETIME,
        );
        let meta = vec!["localhost:1".to_owned(), "[::1]:2".to_owned()];
        Config { meta, volume: Some("007".to_owned()), credential: credential.unwrap() }.to_yaml()
    }

    #[test]
    fn a_config_is_read_however_it_was_saved() {
        let plain = written();
        let edited =
            format!("# mine\n\n{}", plain.replace("meta: ", "meta:\t").replace("'007'", "'007'\t# photos"))
                .replace('\n', "\r\n");
        let mut files = Vec::new();
        for text in [plain.clone(), edited.clone(), format!("\u{feff}{edited}")] {
            files.extend(
                [u16::to_le_bytes, u16::to_be_bytes]
                    .map(|order| text.encode_utf16().flat_map(order).collect()),
            );
            files.push(text.into_bytes());
        }
        for bytes in files {
            assert!(Config::parse(&text::decode(&bytes).unwrap()).unwrap().to_yaml() == plain);
        }
    }

    #[test]
    fn a_fault_is_named_with_its_line_and_no_part_of_the_key() {
        let plain = written();
        let key = plain.lines().nth_back(2).unwrap().trim();
        let cases = [
            (
                plain.replace("volume:", "Volumes:"),
                "line 3: the key \"Volumes\" is unknown; did you mean `volume`?",
            ),
            (
                plain.replace("credential:", "credentials:"),
                "line 4: the key \"credentials\" is unknown; did you mean `credential`?",
            ),
            (plain.replace("\n  ", "\n\t"), "line 5: it is indented with a tab"),
            (plain.replace("'007'", "7"), "line 3: `volume` is not text"),
            (plain.replace("localhost:1", key), "line 2: address 1 is not HOST:PORT"),
            (plain.replace("version: 1", "version: 2\nservers: {}"), "line 1: this program reads version 1"),
            (plain.replace("volume", "meta"), "duplicate entry"),
            (plain.replace(": |", ": !!int |"), "not of its tag's type"),
            (plain.replace(": |", ":"), "line 4: the credential is not usable"),
            (Config::parse(&plain).unwrap().credential.pem().to_owned(), "it has no keys"),
        ];
        for (text, words) in cases {
            let complaint = Config::parse(&text).err().unwrap().to_string();
            assert!(complaint.contains(words) && !complaint.contains(&key[..20]), "{words}: {complaint}");
        }
    }
}
