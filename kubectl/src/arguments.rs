//! Picks the plugin's own flags out of a command line. The rest is for `cpfs` to judge.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};

use crate::kubectl::Scope;

/// In a pod these would act on the wrong machine.
const LOCAL_COMMANDS: [&str; 7] = ["dev", "authority", "meta", "data", "mount", "layout", "restore"];
const LONG_WORDS: [&str; 6] = ["scrub", "fsck", "accept-loss", "rebalance", "drain", "--watch"];

/// The plugin's command line, parsed.
pub struct Arguments {
    pub scope: Scope,
    pub action: Action,
}

/// What the user asked for.
pub enum Action {
    Help,
    Version,
    /// A backup to a file on this machine.
    Save(PathBuf),
    /// A backup to standard output.
    Stream,
    /// `is_long` if people are likely to interrupt it.
    Run {
        words: Vec<String>,
        is_long: bool,
    },
}

impl Arguments {
    pub fn parse(given: impl Iterator<Item = OsString>) -> Result<Self> {
        let text = |word: OsString| word.into_string().map_err(|word| anyhow!("{word:?} is not UTF-8"));
        let mut given = given.map(text).collect::<Result<Vec<_>>>()?.into_iter();
        let mut scope = Scope::default();
        let mut words = Vec::new();
        while let Some(word) = given.next() {
            let (flag, attached) = split(&word);
            let slot = match flag {
                "--cluster" => &mut scope.cluster,
                "--namespace" | "-n" => &mut scope.namespace,
                "--context" => &mut scope.context,
                "--kubeconfig" => &mut scope.kubeconfig,
                "--config" => bail!("--config has no use here; choose a CpfsCluster with --cluster"),
                "--" => {
                    words.extend([word].into_iter().chain(given));
                    break;
                }
                _ => {
                    words.push(word);
                    continue;
                }
            };
            let value = attached.map(str::to_owned).or_else(|| given.next());
            let value = value.filter(|value| !value.is_empty() && !value.starts_with('-'));
            *slot = Some(value.with_context(|| format!("{flag} needs a value"))?);
        }
        Ok(Self { scope, action: Action::of(words)? })
    }
}

/// Takes `--flag=VALUE`, `-n=VALUE` and `-nVALUE` apart.
fn split(word: &str) -> (&str, Option<&str>) {
    match (word.split_once('='), word.strip_prefix("-n")) {
        (Some((flag, value)), _) => (flag, Some(value)),
        (None, Some(value)) if !value.is_empty() => ("-n", Some(value)),
        _ => (word, None),
    }
}

impl Action {
    fn of(words: Vec<String>) -> Result<Self> {
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [] | ["help"] | ["-h" | "--help", ..] => Ok(Self::Help),
            ["-V" | "--version", ..] => Ok(Self::Version),
            [flag, ..] if flag.starts_with('-') => bail!("{flag} is not a flag of the plugin"),
            [command, ..] if LOCAL_COMMANDS.contains(&command) => {
                bail!("`{command}` acts on the machine that runs it, so it needs the cpfs command itself")
            }
            ["backup", "-"] => Ok(Self::Stream),
            ["backup", "-h" | "--help"] => Ok(Self::Run { words, is_long: false }),
            ["backup", file] if !file.is_empty() && !file.starts_with('-') => Ok(Self::Save(file.into())),
            ["backup", ..] => bail!("backup takes one file, or - for standard output"),
            _ => Ok(Self::Run { is_long: words.iter().any(|word| LONG_WORDS.contains(&&**word)), words }),
        }
    }
}
