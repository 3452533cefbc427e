//! Snapshots among other text.

use super::{config, input, wire};
use crate::read::snapshot;
use proptest::prelude::*;
use proptest::sample::Index;
use snugalloc::{Block, StaticHeap};

/// The blocks, and the warnings.
fn read(bytes: impl Into<Vec<u8>>) -> Result<(Vec<Block>, String), String> {
    let (snapshot::Saved { snapshot, .. }, remarks) =
        snapshot::read(input(bytes)).map_err(|failure| failure.to_string())?;
    Ok((snapshot.blocks().collect(), remarks.warnings().join("\n")))
}

/// What a device sends.
fn written(sizes: &[usize]) -> String {
    let (heap, mut text) = (StaticHeap::<8192>::new(), String::new());
    let blocks: Vec<_> = sizes.iter().map(|&size| heap.c_malloc(size).unwrap()).collect();
    // SAFETY: each block is freed once.
    blocks.into_iter().skip(1).step_by(3).for_each(|block| unsafe { heap.c_free(block.as_ptr()) });
    heap.write_json(&mut text).unwrap();
    text
}

fn sizes() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(1..300_usize, 3..12)
}

#[test]
fn a_process_s_snapshot_and_other_layouts_take_prefixes_too() {
    for clean in [
        include_str!("../../tests/version-1/resident.json"),
        include_str!("../../tests/version-1/hosted.json"),
    ] {
        let value: serde_json::Value = serde_json::from_str(clean).unwrap();
        for text in [clean.into(), format!("{value}"), format!("{value:#}")] {
            let sent: String =
                text.lines().map(|line| format!("[0.5 INFO ] {line}\r\nlink [OK]\r\n")).collect();
            let (blocks, said) = read(sent).unwrap();
            assert_eq!((blocks, said.lines().count()), (read(clean).unwrap().0, 1), "{said}");
        }
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_capture_reads_as_the_clean_snapshot(sizes in sizes(), wire in wire()) {
        let text = written(&sizes);
        let ((sent, numbers), (clean, nothing)) = (wire.send(&text), read(&*text).unwrap());
        let (blocks, said) = read(sent).map_err(TestCaseError::fail)?;
        let skipped = numbers[numbers.len() - 1] as usize + 1 - numbers.len();
        prop_assert_eq!((blocks, &*nothing), (clean, ""));
        prop_assert_eq!(said, format!("t:1: warning: skipped {} in all, from `picocom v3.1`", snugalloc::inspect::count(skipped, "line")));
    }

    #[test]
    fn the_fullest_is_taken_though_a_reboot_cut_another(sizes in sizes(), wire in wire(), cut: Index) {
        let (small, large) = (written(&sizes), written(&[&[2000], &sizes[1..]].concat()));
        let all = format!("{}\n{large}{small}", &small[..cut.index(small.len())]);
        let (blocks, said) = read(wire.send(&all).0).map_err(TestCaseError::fail)?;
        prop_assert!(blocks == read(large).unwrap().0 && said.contains("the largest"), "{}", said);
    }

    #[test]
    fn a_late_start_is_a_lower_bound(sizes in sizes(), wire in wire(), start: Index) {
        let text = written(&sizes);
        let (clean, last) = (read(&*text).unwrap().0, text.rfind("{\"offset").unwrap());
        let (blocks, said) = read(wire.send(&text[start.index(last)..]).0).map_err(TestCaseError::fail)?;
        prop_assert!(clean.ends_with(&blocks) && (blocks == clean || said.contains("lower bound")), "{}", said);
    }

    #[test]
    fn a_damaged_block_is_an_error_at_its_line(sizes in sizes(), wire in wire(), block: Index) {
        let mut lines: Vec<String> = written(&sizes).lines().map(String::from).collect();
        let number = 7 + block.index(sizes.len() - 1);
        lines[number] = lines[number].replace("\"size\":", "\"size\"?");
        let (sent, numbers) = wire.send(&lines.join("\n"));
        let cause = read(sent).unwrap_err();
        prop_assert!(cause.starts_with(&format!("t:{}: bad JSON", numbers[number])), "{}", cause);
    }
}
