//! What small overwrites, and reads of what they wrote, ask of the device.

use super::*;
use crate::model::{Lbn, Span};

#[test]
fn only_a_block_that_the_kernel_could_not_cache_is_reread_from_memory_and_only_once() {
    for (piece, expected) in [(3000, [0, 1, 1]), (4096, [1, 1, 1])] {
        let mut fs = small();
        let data = random_bytes(1, 300_000);
        let ino = fs.make(Ino::ROOT, "a", FileKind::Regular);
        for (nth, part) in data.chunks(piece).enumerate() {
            fs.write(ino, (nth * piece) as u64, part, IoMode::Buffered)
                .unwrap();
        }
        fs.commit().unwrap();
        let reads = [(8192, 4096), (8192, 4096), (16_384, 16_384)].map(|(offset, bytes)| {
            let before = fs.device().reads;
            let read = fs
                .read(ino, offset as u64, bytes, IoMode::Buffered)
                .unwrap();
            assert!(read == data[offset..][..bytes]);
            fs.device().reads - before
        });
        assert_eq!(reads, expected);
    }
}

#[test]
fn a_log_that_is_rewritten_in_pieces_and_read_back_is_not_read_from_the_device() {
    const FRAME_BYTES: usize = 4120;
    let mut fs = small();
    let ino = fs.make(Ino::ROOT, "wal", FileKind::Regular);
    let before = fs.device().reads;
    for round in 0..3 {
        let data = random_bytes(round, 100 * FRAME_BYTES);
        for (nth, part) in data.chunks(FRAME_BYTES / 2).enumerate() {
            let offset = nth * FRAME_BYTES / 2;
            fs.write(ino, offset as u64, part, IoMode::Buffered)
                .unwrap();
        }
        fs.commit().unwrap();
        for offset in (0..90).step_by(3).map(|index| index * 4096) {
            let read = fs.read(ino, offset as u64, 8192, IoMode::Buffered);
            assert!(read.unwrap() == data[offset..][..8192]);
        }
    }
    assert_eq!(fs.device().reads, before);
}

#[test]
fn a_record_that_is_read_and_changed_is_read_once_unless_a_fault_comes_between() {
    let mut fs = small();
    let mut data = random_bytes(1, 1 << 20);
    let ino = fs.file("a", &data);
    let mut fs = fs.remounted();
    for (offset, is_injected) in [(40_960, false), (81_920, true)] {
        fs.read(ino, offset, 4096, IoMode::Buffered).unwrap();
        if is_injected {
            fs.drop_cache();
            fs.extents(ino).unwrap();
        }
        let before = fs.device().reads;
        fs.write(ino, offset + 10, &[7; 100], IoMode::Buffered)
            .unwrap();
        assert_eq!(fs.device().reads - before, u64::from(is_injected));
        data[offset as usize + 10..][..100].fill(7);
    }
    assert!(fs.remounted().contents(ino).unwrap() == data);
}

#[test]
fn small_overwrites_read_no_block_twice_and_none_that_was_just_written_or_read() {
    let mut fs = small();
    let mut data = random_bytes(1, 1 << 20);
    let ino = fs.file("a", &data);
    let random = &mut Pcg64Mcg::seed_from_u64(1);
    let mut sectors_read = |fs: &mut Fs<MemoryDevice>| {
        fs.extents(ino).unwrap();
        let before = fs.device().sectors_read;
        for _ in 0..1000 {
            let offset = random.random_range(0..data.len() - 100);
            let bytes = &mut data[offset..][..100];
            random.fill_bytes(bytes);
            fs.write(ino, offset as u64, bytes, IoMode::Buffered)
                .unwrap();
        }
        fs.device().sectors_read - before
    };
    assert_eq!(sectors_read(&mut fs), 0);
    let mut fs = fs.remounted();
    assert!((1900..=2048).contains(&sectors_read(&mut fs)));
    let mut fs = fs.remounted();
    fs.contents(ino).unwrap();
    assert_eq!(sectors_read(&mut fs), 0);
    assert!(fs.remounted().contents(ino).unwrap() == data);
}

#[test]
fn an_overwrite_across_two_blocks_ends_whichever_sector_of_them_is_lost() {
    for lost in 0..16 {
        let mut fs = small();
        let ino = fs.file("a", &[1; 8192]);
        let mut fs = fs.remounted();
        let first = Lbn(fs.extents(ino).unwrap()[0].lbn);
        fs.device().mark_lost(Span::new(first + lost, 1)).unwrap();
        let written = fs.write(ino, 4000, &[2; 200], IoMode::Buffered);
        if [7, 8].contains(&lost) {
            assert_eq!(written, Err(FsError::Lost));
        } else {
            assert_eq!(written, Ok(200));
            assert_eq!(fs.read(ino, 4000, 200, IoMode::Direct), Ok(vec![2; 200]));
        }
    }
}

#[test]
fn scattered_overwrites_of_one_file_may_fill_the_whole_buffer() {
    let mut fs = format(MemoryDevice::new("g2", 50), Layout::Bipartite);
    let ino = fs.file("a", &vec![1; 24 << 20]);
    for index in (0..6144).map(|nth| nth * 1001 % 6144) {
        fs.write(ino, index * 4096, &[2; 4096], IoMode::Buffered)
            .unwrap();
    }
    assert_eq!(fs.write_buffer.totals().overwrites, 6144);
    assert!(fs.remounted().contents(ino).unwrap() == vec![2; 24 << 20]);
}
