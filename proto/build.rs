//! Generates the message types with protox, so that building needs no protoc.

const FILES: [&str; 11] = [
    "admin.proto",
    "data.proto",
    "index.proto",
    "inode.proto",
    "journal.proto",
    "raft.proto",
    "session.proto",
    "shards.proto",
    "state.proto",
    "trail.proto",
    "transaction.proto",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for file in FILES {
        println!("cargo:rerun-if-changed={file}");
    }
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .type_attribute(".cpfs.v1.Time", "#[derive(PartialOrd, Ord)]")
        .type_attribute(".cpfs.v1.Share", "#[derive(PartialOrd, Ord)]")
        .compile_fds(protox::compile(FILES, ["."])?)?;
    Ok(())
}
