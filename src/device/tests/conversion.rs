//! Spares that were tip groups.

use super::*;

/// Without spares of its own. The sectors of the converted groups read as zeros.
fn converted(groups: u64) -> Full {
    let mut full = Full::new("g2", &[("spare_tips", 0)]);
    for span in full.device.plan_spares(groups, &[]).unwrap() {
        full.device.discard(span).unwrap();
        full.bytes[span.start.0 as usize * 512..span.end().0 as usize * 512].fill(0);
    }
    full.device.convert().unwrap();
    full
}

fn holders(full: &mut Full, cylinder: u64) -> Vec<u32> {
    let lbn = full.device.layout().geometry.lbn(cylinder, 0, 0);
    full.device
        .locate(lbn)
        .unwrap()
        .subsectors
        .iter()
        .map(|subsector| subsector.tip)
        .collect()
}

#[test]
fn a_converted_spare_is_one_tip_on_even_cylinders_and_another_on_odd_ones() {
    let mut full = converted(1);
    assert_eq!(
        (
            full.device.tips().spares_free,
            full.device.tips().converted_groups
        ),
        (68, 1)
    );
    // Places 0 and 1 of group 0 on even cylinders, and place 1 of that group on odd ones.
    full.crash(TipSelection::Listed(vec![0, 100]), false);
    full.rebuild();
    // The first two spares are places 0 and 1 of group 99: the tips 99 and 199, or 99 and 198.
    assert_eq!(holders(&mut full, 0)[..2], [99, 199]);
    let second = full.device.layout().site_under(TipId(100), 1, 0);
    assert_eq!(
        full.device.locate(second.0.lbn).unwrap().subsectors[second.1].tip,
        198
    );
    full.crash_under(0, 4);
    assert_eq!(full.killed(READ_WRITE).unreadable(), []);
}

#[test]
fn a_crash_of_either_of_its_tips_destroys_what_a_converted_spare_holds() {
    for (tip, silent) in [(199, false), (198, false), (199, true), (198, true)] {
        let mut full = converted(1);
        full.crash(TipSelection::Listed(vec![0, 100]), false);
        full.rebuild();
        full.crash(TipSelection::Listed(vec![tip]), silent);
        let cylinder = u64::from(tip == 198);
        let (site, _) = full.device.layout().site_under(TipId(100), cylinder, 0);
        let sector = full.bytes[site.lbn.0 as usize * 512..][..512].to_vec();
        assert_eq!(
            full.device.parity_needed(site.lbn, &sector),
            1,
            "{tip} {silent}"
        );
        full.scrub();
        full.rebuild();
        assert_eq!(
            (full.device.tips().failed, full.device.health()),
            (vec![0, 100, tip as u32], Health::Green)
        );
        assert_eq!(
            (
                full.device.parity_needed(site.lbn, &sector),
                full.unreadable()
            ),
            (0, vec![])
        );
    }
}

#[test]
fn only_groups_whose_spares_are_unused_go_back() {
    let mut full = converted(2);
    full.crash(TipSelection::Listed(vec![0]), false);
    assert!(
        full.device
            .plan_capacity(2)
            .unwrap_err()
            .to_string()
            .contains("choose from 1 to 1")
    );
    full.device.plan_capacity(1).unwrap();
    full.device.convert().unwrap();
    let mut full = full.killed(READ_WRITE);
    let [back, still] = [98, 99].map(|slot| full.device.layout().geometry.lbn(0, 0, slot));
    let write = |lbn| {
        full.device
            .write(lbn, &[0; 512], &mut Plan::default())
            .unwrap()
    };
    assert_eq!([back, still].map(write), [vec![], vec![still]]);
}
