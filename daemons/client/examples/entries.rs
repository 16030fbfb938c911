//! Times work on one directory's entries, with no kernel in the way. `e2e/bench/shards` runs it.
//!
//! Its arguments are a config file, an operation, the first number to name, how many names to use,
//! the step between them, and how many calls to make at once. It prints microseconds per call.

use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use cpfs_client::{Client, Create, Errno, FileKind, NoKernel, Options, Rename};
use cpfs_net::config::Config;
use cpfs_net::transport::LocalHost;
use futures::{StreamExt, TryStreamExt, stream};

async fn operate(client: &Arc<Client>, operation: &str, number: u64) -> Result<(), Errno> {
    let directory = client.root();
    let name = |prefix| Bytes::from(format!("{prefix}-{number:010}"));
    let create = |prefix, kind| Create {
        directory,
        name: name(prefix),
        mode: kind as u32 | 0o755,
        ..Create::default()
    };
    let found = match operation {
        "create" => client.create(create("file", FileKind::File)).await?,
        "mkdir" => client.create(create("folder", FileKind::Directory)).await?,
        "lookup" => client.lookup(directory, name("file")).await?,
        "rmdir" => return client.remove(directory, name("folder"), true).await,
        "unlink" => return client.remove(directory, name("moved"), false).await,
        "rename" => {
            let from_name = name("file");
            let to_name = name("moved");
            return client
                .rename(Rename {
                    from_directory: directory,
                    from_name,
                    to_directory: directory,
                    to_name,
                    mode: 0,
                })
                .await;
        }
        _ => return Err(Errno::NOSYS),
    };
    client.forget(found.attributes.inode, 1);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [config, operation, first, count, step, at_once] = &arguments[..] else {
        return Err("usage: entries CONFIG OPERATION FIRST COUNT STEP AT_ONCE".into());
    };
    let first: u64 = first.parse()?;
    let count: u32 = count.parse()?;
    let step: u64 = step.parse()?;
    let Config { meta, credential, .. } = Config::load(config.as_ref())?;
    let options = Options { meta, volume: "default".to_owned(), buffer_bytes: 1 << 20, zone: None };
    let client = Client::connect(LocalHost::with(credential), options, Arc::new(NoKernel)).await?;
    // This waits for the session with each partition's shard.
    client.attributes(client.root()).await?;
    let began = Instant::now();
    let calls =
        stream::iter(0..count).map(|index| operate(&client, operation, first + step * u64::from(index)));
    calls.buffer_unordered(at_once.parse()?).try_collect::<()>().await?;
    println!("{}", began.elapsed().as_micros() / u128::from(count.max(1)));
    Ok(client.close().await?)
}
