//! Fuzzing the filesystem with damaged tree nodes, superblocks and log records, on a device in memory.

use std::sync::{Arc, LazyLock};

use crate::{
    device::{BlockDevice, memory::MemoryDevice},
    error::Result,
    fs::{
        BLOCK_BYTES, CommitKind, Fallocate, FileKind, Fs, FsParameters, Ino, IoMode, Layout,
        NewFile, Operation, Owner, Relocation, ZoneChoice,
    },
    model::{Geometry, Lbn, Parameters},
};

/// A small filesystem with some of everything, in a tree of two levels, as a crash after two syncs leaves it.
struct Seed {
    device: MemoryDevice,
    parameters: FsParameters,
    /// The first sectors of the blocks that hold nodes, superblocks and the records of the intent log.
    metadata: Vec<Lbn>,
}

/// Each takes one frame of the log.
const RECORDS: usize = 2;

static SEED: LazyLock<Seed> =
    LazyLock::new(|| Seed::new().expect("the seed is made from sound input"));

/// The smallest that takes a filesystem with room to spare: 500 blocks.
pub(super) fn small_device() -> Result<Parameters> {
    Parameters::default().set("travel_um", 4)?.set("tips", 2560)
}

pub(super) fn small_filesystem<D: BlockDevice + 'static>(device: D) -> Result<Fs<D>> {
    let parameters = FsParameters::new(Layout::Bipartite, 8192, 1)?;
    let mut fs = Fs::format(device, parameters, Owner::default())?;
    let mut parent = Ino::ROOT;
    let kinds = [
        FileKind::Regular,
        FileKind::Symlink,
        FileKind::Regular,
        FileKind::Directory,
    ];
    for (nth, kind) in kinds.into_iter().cycle().take(10).enumerate() {
        let mut new = NewFile::new(kind, 0o755, Owner::default());
        if kind == FileKind::Symlink {
            new.target = b"target";
        }
        let name = format!("{nth:0250}");
        let create = Operation::Create {
            directory: parent,
            name: Some(name.as_bytes()),
            new,
        };
        let ino = fs.apply(create)?.inode()?.ino;
        fs.apply(Operation::SetXattr {
            ino,
            key: b"user.a",
            value: Some(&vec![7; if nth == 0 { 1500 } else { 1 }]),
            exists: None,
        })?;
        match kind {
            FileKind::Directory => parent = ino,
            FileKind::Regular => {
                fs.apply(Operation::Write {
                    ino,
                    offset: 5000,
                    data: &[1; 2000],
                    io_mode: IoMode::Direct,
                })?;
                fs.apply(Operation::Fallocate {
                    ino,
                    offset: 20_000,
                    bytes: 100,
                    how: Fallocate::Reserve { keep_size: false },
                })?;
            }
            _ => {}
        }
    }
    fs.commit_until_clean()?;
    Ok(fs)
}

impl Seed {
    fn new() -> Result<Self> {
        let mut fs = small_filesystem(MemoryDevice::with_geometry(Geometry::new(
            &small_device()?
        )?))?;
        let sync = CommitKind::Sync {
            data_only: false,
            starts_log: true,
        };
        let root = [(Ino::ROOT, FileKind::Directory)];
        let mut relocation = Relocation::new(&root, ZoneChoice::Outer);
        while fs.relocate_step(&mut relocation)? {}
        fs.commit_as(sync)?;
        let metadata = fs.metadata_sectors(RECORDS)?;

        let create = Operation::Create {
            directory: Ino::ROOT,
            name: Some(b"synced"),
            new: NewFile::new(FileKind::Regular, 0o644, Owner::default()),
        };
        let ino = fs.apply(create)?.inode()?.ino;
        for nth in 0..RECORDS as u64 {
            fs.apply(Operation::Write {
                ino,
                offset: nth * 4000,
                data: &[2; 200],
                io_mode: IoMode::Buffered,
            })?;
            fs.commit_as(sync)?;
        }
        let device = fs.device().clone();
        let sectors = metadata.iter().filter_map(|lbn| device.sectors.get(lbn));
        let frames = sectors.filter(|sector| sector[4..8] == *b"ilog");
        assert_eq!(frames.count(), 2 * RECORDS, "each sync leaves one record");
        Ok(Self {
            parameters: fs.parameters(),
            device,
            metadata,
        })
    }
}

/// The first byte chooses what is done with the filesystem. Each four after it set one byte of a node,
/// a superblock or a record, in both of its copies.
pub fn fuzz_tree(input: &[u8]) {
    let Some((&choice, edits)) = input.split_first() else {
        return;
    };
    let mut device = SEED.device.clone();
    for &[nth, high, low, byte] in edits.as_chunks().0 {
        let offset = u64::from(u16::from_be_bytes([high, low])) % BLOCK_BYTES;
        let pairs = SEED.metadata.as_chunks::<2>().0;
        for copy in pairs[usize::from(nth) % pairs.len()] {
            if let Some(sector) = device.sectors.get_mut(&(copy + offset / 512)) {
                Arc::make_mut(sector)[offset as usize % 512] = byte;
            }
        }
    }
    if let Ok(mut fs) = Fs::open(device, SEED.parameters) {
        fs.exercise_part(choice);
    }
}
