use super::*;

/// A name says its kind: `a.css`, `a.png`, `a.frame`, or else a page.
fn links(names: &str) -> Vec<Link> {
    let kind = |name: &str| match name.rsplit_once('.') {
        Some((_, "css")) => Kind::Code,
        Some((_, "png")) => Kind::Image,
        Some(_) => Kind::Frame,
        None => Kind::Page,
    };
    names.split_whitespace().map(|name| Link { target: name.into(), kind: kind(name) }).collect()
}

fn rooted(names: &str) -> Tree {
    let mut tree = Tree::default();
    tree.visit("root", Some(Kind::Page), true);
    tree.add_links("root", links(names));
    tree
}

/// Fetches up to `most` from a site on which each document has these links, and says in which order.
fn fetch(tree: &mut Tree, site: &[(&str, &str)], depth: usize, most: usize) -> String {
    let mut next = || {
        tree.settle(depth);
        let link = tree.next(false)?;
        tree.add_links(
            &link.target,
            links(site.iter().find(|(name, _)| *name == link.target).map_or("", |(_, links)| links)),
        );
        tree.finish(&link, 1);
        Some(link.target)
    };
    std::iter::from_fn(&mut next).take(most).collect::<Vec<String>>().join(" ")
}

const SITE: [(&str, &str); 4] = [
    ("a.css", "in.css in.png"),
    ("one", "root deep one.png both.png"),
    ("two", "two.png x.png both.png"),
    ("deep", "deep.png"),
];

#[test]
fn the_queue_goes_by_hops_then_kind_then_place_and_what_recurs_moves_up() {
    let order = |depth| fetch(&mut rooted("one a.png a.css two b.png b.css"), &SITE, depth, 99);
    assert_eq!(order(0), "a.css in.css b.css a.png in.png b.png");
    assert_eq!(order(1), format!("{} one two two.png both.png x.png one.png", order(0)));
    assert_eq!(order(2), format!("{} deep deep.png", order(1)));
}

#[test]
fn a_notice_of_a_page_moves_the_root_there_and_drops_what_is_no_longer_near() {
    let mut tree = rooted("one two");
    assert_eq!(fetch(&mut tree, &SITE, 1, 2), "one two");
    tree.visit("one", Some(Kind::Page), false);
    assert_eq!(tree.settle(1).promised, ["one.png", "both.png"]);
    assert_eq!(fetch(&mut tree, &SITE, 1, 99), "one.png both.png deep deep.png");
    assert!(!tree.nodes.contains_key("two") && !tree.nodes.contains_key("two.png"));
}

#[test]
fn a_notice_of_an_unknown_page_starts_a_new_tree_and_withdraws_the_old_promises() {
    let mut tree = rooted("a.png");
    tree.settle(1);
    tree.visit("deep", Some(Kind::Page), false);
    assert_eq!(tree.settle(1), News { promised: vec![], withdrawn: vec!["a.png".into()] });
    assert_eq!(fetch(&mut tree, &SITE, 1, 99), "deep deep.png");
}

#[test]
fn an_image_a_frame_or_a_stray_style_sheet_leaves_the_root_where_it_is() {
    let mut tree = rooted("a.png b.png a.frame");
    tree.settle(1);
    tree.visit("a.png", None, true);
    tree.visit("a.frame", Some(Kind::Page), true);
    tree.visit("stray.css", Some(Kind::Code), true);
    tree.add_links("stray.css", links("c.png"));
    assert_eq!(
        tree.settle(1),
        News { promised: vec!["c.png".into()], withdrawn: vec!["a.png".into(), "a.frame".into()] }
    );
    assert_eq!(fetch(&mut tree, &[], 1, 99), "c.png b.png");
}

#[test]
fn while_real_traffic_flows_only_what_a_program_waits_for_is_fetched() {
    let mut tree = rooted("a.css a.png b.png");
    tree.settle(1);
    tree.want("b.png");
    assert_eq!([tree.next(true), tree.next(true)], [links("b.png").pop(), None]);
    assert!(tree.finish(&links("b.png")[0], MAX_AROUND.1) && !tree.has_budget());
    assert_eq!((tree.give_up(), tree.next(false)), (vec!["a.css".into(), "a.png".into()], None));
}

#[test]
fn whatever_happens_the_tree_is_bounded_and_every_promise_is_kept_or_withdrawn() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut tree = Tree::default();
        let mut promised = std::collections::HashSet::new();
        let mut fetching: Vec<Link> = Vec::new();
        let name = |random: &mut fastrand::Rng| {
            format!("{}{}", random.u8(..60), random.choice(["", "", ".css", ".png", ".frame"]).unwrap())
        };
        for step in 0..400 {
            let some = links(&name(&mut random)).remove(0);
            let others = (0..12).map(|_| name(&mut random) + " ").collect::<String>();
            match random.u8(..6) {
                _ if step > 300 => {}
                0 => {
                    tree.visit(&some.target, Some(some.kind), random.bool());
                    tree.add_links(&some.target, links(&others));
                }
                1 => tree.want(&some.target),
                2 => {
                    for link in fetching.iter().take(1) {
                        tree.add_links(&link.target, links(&others));
                    }
                }
                3 => fetching.extend(tree.next(random.bool())),
                _ => promised.retain(|target| {
                    !fetching.pop_if(|link| link.target == *target).is_some_and(|link| tree.finish(&link, 0))
                }),
            }
            let news = tree.settle(2);
            promised.retain(|target| !news.withdrawn.contains(target));
            promised.extend(news.promised);
            assert!(tree.nodes.values().filter(|node| node.kind == Kind::Page).count() <= MAX_AROUND.0 + 1);
        }
        for link in fetching.into_iter().chain(std::iter::from_fn(|| tree.next(false)).collect::<Vec<Link>>()) {
            promised.retain(|target| *target != link.target || !tree.finish(&link, 0));
        }
        assert_eq!(promised, Default::default(), "seed {seed}");
    }
}

#[test]
fn what_is_put_back_keeps_its_promise_and_goes_first_only_if_a_program_has_asked_meanwhile() {
    let mut tree = rooted("a.png b.png c.png");
    assert_eq!(tree.settle(0).promised.len(), 3);
    let [a, b] = [(); 2].map(|()| tree.next(false).unwrap());
    tree.want("b.png");
    assert!(tree.is_wanted("b.png") && !tree.is_wanted("a.png"));
    tree.put_back(b);
    tree.put_back(a);
    assert_eq!(tree.next(true).unwrap().target, "b.png");
    assert!(tree.is_wanted("b.png") && tree.next(true).is_none());
    assert_eq!(tree.settle(0), News::default());
    assert_eq!(fetch(&mut tree, &[], 0, 99), "a.png c.png");
}

#[test]
fn style_sheets_that_all_have_many_links_fill_the_tree_only_so_far() {
    let names = |prefix: &str, count: usize| (0..count).map(|n| format!("{prefix}{n}.css ")).collect::<String>();
    for prefix in ["a".to_owned(), "a".repeat(2000)] {
        let sheet = names(&prefix, 400);
        let mut tree = rooted(&names("", 100));
        tree.settle(1);
        for link in links(&names("", 100)) {
            tree.add_links(&link.target, links(&sheet));
        }
        let held: Vec<&Link> = tree.nodes.values().flat_map(|node| &node.links).collect();
        assert!(held.len() < 35_000, "{} links", held.len());
        assert!(held.iter().map(|link| link.target.len()).sum::<usize>() < 4 << 20);
    }
}

#[test]
fn the_queue_is_rebuilt_only_so_often_around_one_root_and_again_for_the_next() {
    let sheets: String = (0..2000).map(|number| format!("{number}.css ")).collect();
    let mut tree = rooted(&sheets);
    tree.settle(1);
    let rebuilds = (0..1000).filter(|number| {
        tree.add_links(&format!("{number}.css"), links(&format!("{number}.png")));
        !tree.settle(1).promised.is_empty()
    });
    let rebuilds = rebuilds.count();
    assert!((50..600).contains(&rebuilds), "{rebuilds} rebuilds");
    tree.visit("next", Some(Kind::Page), true);
    tree.add_links("next", links("a.png"));
    assert_eq!(tree.settle(1).promised, ["a.png"]);
}

#[test]
fn visits_to_what_has_no_links_leave_the_allowance_for_those_that_have() {
    let images: String = (0..2000).map(|number| format!("{number}.png ")).collect();
    let mut tree = rooted(&format!("a.css {images}"));
    tree.settle(1);
    for link in &links(&images)[..500] {
        tree.visit(&link.target, None, true);
        assert_eq!(tree.settle(1).withdrawn, [&*link.target]);
    }
    tree.add_links("a.css", links("late.png"));
    assert_eq!(tree.settle(1).promised, ["late.png"]);
}
