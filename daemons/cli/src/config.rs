//! The client's config file, which names a cluster.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use cpfs_net::Admin;
use serde::{Deserialize, Serialize};

pub const DEFAULT_VOLUME: &str = "default";
const VERSION: u32 = 1;
const LIMIT_BYTES: u64 = 1 << 20;
/// Long enough to wait out an election.
const ADMIN_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping")]
pub struct Config {
    version: Option<u32>,
    pub meta: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume: Option<String>,
}

impl Config {
    pub fn new(meta: Vec<String>) -> Self {
        Self { version: Some(VERSION), meta, volume: None }
    }

    pub fn load(path: Option<&Path>) -> Result<Self> {
        let path = path.context(
            "no cluster is named; pass --config FILE or set CPFS_CONFIG (a dev cluster's is DIR/client.yaml)",
        )?;
        let text = File::open(path).and_then(|file| io::read_to_string(file.take(LIMIT_BYTES))).map_err(
            |error| {
                anyhow!(
                    "cannot read the config {path:?}: {error}; name a YAML file with --config or CPFS_CONFIG"
                )
            },
        )?;
        Self::parse(&text).map_err(|error| anyhow!("the config {path:?} is not usable: {error}"))
    }

    fn parse(text: &str) -> Result<Self> {
        // The version is read alone first, since a later format may change every other field.
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let text = text.trim_start_matches('\u{feff}');
        if let Ok(Versioned { version }) = serde_yaml::from_str(text)
            && version != VERSION
        {
            bail!("it has version {version}, and this program reads {VERSION}; correct it, or upgrade CPFS");
        }
        let config: Self = serde_yaml::from_str(text)
            .map_err(|error| anyhow!("{error}; write it as `meta: [HOST:PORT, ...]`"))?;
        config.admin()?;
        Ok(config)
    }

    pub fn to_yaml(&self) -> Result<String> {
        Ok(serde_yaml::to_string(self)?)
    }

    pub fn admin(&self) -> Result<Admin> {
        Ok(Admin::new(&self.meta, ADMIN_PATIENCE)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_config_is_read_however_it_was_saved() {
        let written = Config::new(vec!["localhost:1".to_owned(), "[::1]:2".to_owned()]);
        assert_eq!(Config::parse(&written.to_yaml().unwrap()).unwrap(), written);
        for text in [
            r#"{"meta":["localhost:1","[::1]:2"]}"#,
            "\u{feff}meta:\r\n  - localhost:1\r\n  - '[::1]:2'\r\nvolume: v\r\n",
        ] {
            assert_eq!(Config::parse(text).unwrap().meta, written.meta, "{text}");
        }
    }
}
