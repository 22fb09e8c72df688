//! Spares that were tip groups.

use super::*;

/// Without spares of its own. The sectors of the converted groups read as zeros.
fn converted(groups: u64) -> Full {
    converted_with_spares(groups, 0)
}

fn converted_with_spares(groups: u64, spares: u32) -> Full {
    let mut full = Full::new("g2", &[("spare_tips", spares)]);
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
fn a_crash_costs_a_sector_one_subsector_also_if_the_tip_is_half_of_a_spare() {
    for has_spares_left in [true, false] {
        let mut full = converted(1);
        // Tip 298 gets the spare that is tip 199 on even cylinders and tip 198 on odd ones.
        full.crash(TipSelection::Listed(vec![0, 298]), false);
        if !has_spares_left {
            for tip in 1..=66 {
                full.crash(TipSelection::Listed(vec![tip]), false);
            }
        }
        full.rebuild();
        assert_eq!(full.device.tips().spares_free > 0, has_spares_left);
        // On even cylinders, these four are in the group of tip 298.
        full.crash(TipSelection::Listed(vec![198, 6498, 6598, 6698]), false);
        let mut full = full.killed(READ_WRITE);
        assert_eq!(full.unreadable(), []);
        full.rebuild();
        let health = [Health::Red, Health::Green][usize::from(has_spares_left)];
        assert_eq!((full.device.health(), full.unreadable()), (health, vec![]));
    }
}

#[test]
fn a_subsector_follows_its_converted_spares_through_one_crash_after_another() {
    let mut full = converted(2);
    for round in 0..12 {
        let lbn = full.device.layout().site_under(TipId(200), round % 2, 0);
        let holder = full.device.locate(lbn.0.lbn).unwrap().subsectors[lbn.1].tip;
        full.crash(TipSelection::Listed(vec![holder.into()]), false);
        full = full.killed(READ_WRITE);
        full.rebuild();
        assert_eq!(
            (full.device.health(), full.scrub()),
            (Health::Green, 0),
            "{round}"
        );
    }
    assert_eq!(full.unreadable(), []);
}

#[test]
fn a_group_that_goes_back_does_not_overwrite_remapped_subsectors() {
    let mut full = converted_with_spares(1, 1);
    full.device.defect_at(7, (0, 0), 0).unwrap();
    full.scrub();
    let (remapped, _, spare) = full.device.table.each_subsector_remap().next().unwrap();
    assert_eq!(spare, Some(TipId(6800)));
    // The same spare takes over a tip that has no sectors on the defect's cylinder, until the group goes back.
    let tips = full.device.layout().tips;
    let tip = tips.tip(full.device.layout().site(remapped).cylinder, 99, 1);
    full.crash(TipSelection::Listed(vec![tip.0.into()]), false);
    full.rebuild();
    full.device.plan_capacity(1).unwrap();
    full.device.convert().unwrap();
    let mut full = full.killed(READ_WRITE);
    for span in full.device.sectors_in(|_, slot| slot == 99) {
        let zeros = vec![0; span.sectors as usize * 512];
        let refused = full.device.write(span.start, &zeros, &mut Plan::default());
        assert_eq!(refused.unwrap(), []);
    }
    let sector = full.bytes[remapped.0 as usize * 512..][..512].to_vec();
    assert_eq!(full.device.parity_needed(remapped, &sector), 0);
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
