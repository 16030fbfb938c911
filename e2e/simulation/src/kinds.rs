//! The kinds of fault, and how often each strikes.

use clap::ValueEnum;

use crate::chance::one_of;
use crate::cluster::Shape;

/// What one round of a run does to the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum FaultKind {
    LoseServer,
    LoseTwoServers,
    LoseAllThatMayBe,
    SplitDelta,
    BlackOut,
    Wipe,
    Partition,
    ResetConnections,
    SlowDown,
    Fill,
    DamageBlocks,
    LoseClient,
    LoseSyncingClient,
    Grow,
    DamageDataFile,
    DamageMetaFile,
    RollBackReplica,
    RollBackDataServer,
    Hang,
    LoseGroup,
}

impl FaultKind {
    pub fn draw(shape: Shape) -> Self {
        let lots = Self::value_variants().iter().flat_map(|kind| vec![*kind; kind.weight(shape)]);
        one_of(&Vec::from_iter(lots))
    }

    fn weight(self, shape: Shape) -> usize {
        match self {
            Self::LoseGroup if shape == Shape::Still => 0,
            Self::LoseServer | Self::LoseAllThatMayBe | Self::LoseGroup => 5,
            Self::BlackOut | Self::DamageDataFile => 3,
            Self::Wipe
            | Self::SplitDelta
            | Self::Partition
            | Self::ResetConnections
            | Self::Fill
            | Self::DamageMetaFile
            | Self::RollBackDataServer
            | Self::Hang => 2,
            _ => 1,
        }
    }
}
