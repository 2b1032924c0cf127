#!/bin/bash
# One or two sites and a data centre on one machine, in namespaces that have no route out.
set -euo pipefail

usage() {
    cat <<'END'
Usage: topology.sh [--name LAB] COMMAND

  up [--hosts N] [--branch N] [--agents N] [--rate RATE] [--delay MS] [--loss PERCENT]
     [--bin FOLDER] [--until-eof]
                           Hosts at the site (4), at a second site (0) and beside the servers (0),
                           and a WAN of RATE (100mbit, or none) with a round trip of MS
                           milliseconds (0). FOLDER has the built binaries (target/release).
                           With --loss, even of 0, the WAN carries packets of a wire's size, queues
                           one round trip of them, and loses PERCENT of them each way.
                           With --until-eof, the lab lasts until standard input closes.
  enter HOST [COMMAND...]  A shell or a command in h1, ..., b1, ..., a1, ..., router or dc
  cap HOST RATE            Limit what a host sends on its own network, or none
  wan-bytes                The bytes that have crossed the router's WAN port, both ways
  down                     End every process of the lab, and remove it

  h1 10.1.0.11 fd00:1::11 -+                       +- origin.test   198.51.100.7
  h2 10.1.0.12 fd00:1::12 -+- router --- WAN - dc -+- origin6.test  2001:db8::7
  ...                     -+    |              |   +- other.test    198.51.100.8, 2001:db8::8
  b1 10.2.0.11 fd00:2::11 ------+              +- a1  198.51.100.101, 2001:db8::101

Each host has its own /etc, /run, /usr, /var/lib and cgroup tree, and `nearwire` on its PATH.
END
}

die() {
    echo "topology.sh: $*" >&2
    exit 1
}

on() {
    nsenter --net --target "$(<"$lab/$1/pid")" "${@:2}"
}

# Runs inside a host's new namespaces, and then holds them open.
boot() {
    local host=$1 bin=$2 folder lower
    mount -t tmpfs none "$lab/$host/layers"
    for folder in etc var/lib usr; do
        lower=/$folder
        # Packages that `cargo xtask` has unpacked, so that they start no service on this machine.
        [[ $folder != usr || ! -d $bin/../lab-root/usr ]] || lower=$(realpath "$bin/../lab-root/usr"):/usr
        mkdir -p "$lab/$host/layers/$folder/"{upper,work}
        mount -t overlay none "/$folder" -o \
            "lowerdir=$lower,upperdir=$lab/$host/layers/$folder/upper,workdir=$lab/$host/layers/$folder/work"
    done
    mount -t tmpfs -o mode=755 none /run
    rm -rf /etc/hosts /etc/resolv.conf /etc/nearwire
    mkdir -p /run/bin /etc/nearwire /var/lib/nearwire
    mount --bind "$bin" /run/bin
    mount --bind "$lab/$host/state" /var/lib/nearwire
    # The machine's own cgroups are out of sight from here.
    mount -t sysfs none /sys
    mount -t cgroup2 none /sys/fs/cgroup
    cp "$lab/hosts" /etc/hosts
    echo "nameserver 127.0.0.1" >/etc/resolv.conf
    echo "$host" >/proc/sys/kernel/hostname
    for folder in all default; do
        echo 0 >"/proc/sys/net/ipv4/conf/$folder/rp_filter"
        echo 0 >"/proc/sys/net/ipv6/conf/$folder/accept_dad"
    done
    ip link set lo up
    echo $$
    exec sleep infinity >&- 2>&-
}

start_host() {
    local pid
    mkdir -p "$lab/$1/"{layers,state} "$(<"$lab/cgroup")/$1"
    read -r pid < <(
        echo "$BASHPID" >"$(<"$lab/cgroup")/$1/cgroup.procs"
        exec setsid unshare --net --mount --uts --cgroup "$0" --name "$name" boot "$1" "$2" </dev/null
    ) || die "cannot make the namespaces of $1"
    echo "$pid" >"$lab/$1/pid"
}

# Has the port $2 of $1 send at the rate $3, with a burst of $4 and a queue of $5 milliseconds.
limit() {
    if [[ $3 == none ]]; then
        on "$1" tc qdisc del dev "$2" root 2>/dev/null || true
    else
        # A smaller default burst would make tbf cut up the kernel's large packets.
        on "$1" tc qdisc replace dev "$2" root tbf rate "$3" burst "${4-128kb}" latency "${5-200}ms" ||
            die "cannot set the rate $3; write it as 100mbit or 1gbit"
    fi
}

# Makes the port $2 of $1 one end of a lossy WAN. A packet is lost on arrival, so it has used the link and is counted.
lossy_port() {
    local threshold
    threshold=$(awk -v percent="$loss" 'BEGIN { printf "%.0f", percent * 100 }')
    # The kernel's large packets are cut up before they are queued, counted or lost.
    on "$1" ip link set "$2" gso_max_segs 1
    limit "$1" "$2" "$rate" 3000 $((round_trip > 200 ? round_trip : 200))
    on "$1" nft -f - <<END
table inet loss {
    chain arriving {
        type filter hook prerouting priority 0
        iif $2 numgen random mod 10000 < $threshold counter drop
    }
}
END
}

# Makes the switch a router, with the WAN as a network of its own. A queue that a server's packets reach
# without being routed holds that server's TCP back, as no distant link can.
route_at_switch() {
    forward switch
    on switch ip -batch - <<END
link set eth0 nomaster
address add 198.51.100.1/24 dev lan
address add 2001:db8::1/64 dev lan nodad
address add 203.0.113.2/30 dev eth0
address add 2001:db8:1::2/64 dev eth0 nodad
route add 10.0.0.0/8 via 203.0.113.1
route add fd00::/16 via 2001:db8:1::1
END
    on router ip -batch - <<END
address delete 198.51.100.1/24 dev wan
address delete 2001:db8::1/64 dev wan
address add 203.0.113.1/30 dev wan
address add 2001:db8:1::1/64 dev wan nodad
route add 198.51.100.0/24 via 203.0.113.2
route add 2001:db8::/64 via 2001:db8:1::2
END
}

forward() {
    on "$1" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding'
}

# Holds each packet that crosses the router for half of the round trip. Many kernels lack netem, so
# a program does it on all of them, and figures compare.
delay() {
    local half=$(($1 * 500)) family port
    [[ -x $2/wan-delay ]] || die "$2 has no wan-delay; run: cargo build --release --workspace"
    on router ip tuntap add delay mode tun vnet_hdr
    on router ip link set delay up txqueuelen 10000
    read -r _ < <(enter router setsid wan-delay delay "$half" </dev/null 2>"$lab/delay.log") || die "$(<"$lab/delay.log")"
    for family in -4 -6; do
        on router ip "$family" route add default dev delay table 100
        for port in lan1 lan2 wan; do
            on router ip "$family" rule add iif "$port" table 100
        done
    done
}

# Starts the host $1 on the bridge $3 of $2, with the addresses $4 and $5 and the gateways $6 and $7.
plug() {
    start_host "$1" "$bin"
    on "$2" ip link add "to-$1" up master "$3" type veth peer name eth0 netns "$(<"$lab/$1/pid")"
    on "$1" ip -batch - <<END
link set eth0 up
address add $4/24 dev eth0
address add $5/64 dev eth0 nodad
route add default via $6
route add ::/0 via $7
END
}

# Starts $3 hosts whose names begin with $2, at the site with the number $1.
site() {
    local n
    on router ip -batch - <<END
link add lan$1 up type bridge mcast_snooping 0
address add 10.$1.0.1/24 dev lan$1
address add fd00:$1::1/64 dev lan$1 nodad
END
    for ((n = 1; n <= $3; n++)); do
        plug "$2$n" router "lan$1" "10.$1.0.$((10 + n))" "fd00:$1::$((10 + n))" "10.$1.0.1" "fd00:$1::1"
    done
}

up() {
    local hosts=4 branch=0 agents=0 far=dc rate=100mbit round_trip=0 loss="" until_eof="" bin n mounted
    bin=$(dirname "$0")/../target/release
    while (($#)); do
        case $1 in
        --until-eof) until_eof=1 && shift && continue ;;
        --hosts) hosts=${2-} ;;
        --branch) branch=${2-} ;;
        --agents) agents=${2-} ;;
        --rate) rate=${2-} ;;
        --delay) round_trip=${2-} && round_trip=${round_trip%ms} ;;
        --loss) loss=${2-} && loss=${loss%\%} ;;
        --bin) bin=${2-} ;;
        *) die "up has no option $1; see --help" ;;
        esac
        shift 2 || die "$1 needs a value"
    done
    [[ $hosts =~ ^[1-9][0-9]?$ ]] || die "--hosts must be from 1 to 99"
    [[ $branch =~ ^[1-9]?[0-9]$ && $agents =~ ^[1-9]?[0-9]$ ]] || die "--branch and --agents must be from 0 to 99"
    [[ $round_trip =~ ^(0|[1-9][0-9]{0,3})$ ]] || die "--delay must be whole milliseconds, such as 40"
    [[ $loss =~ ^([0-9]{1,2}(\.[0-9]{1,2})?)?$ ]] || die "--loss must be a percentage below 100, such as 1 or 0.25"
    [[ -z $loss ]] || command -v nft >/dev/null || die "--loss needs nft; install nftables"
    [[ -x $bin/nearwire ]] || die "$bin has no nearwire; run: cargo build --release --workspace"
    command -v ip tc >/dev/null || die "this needs ip and tc; install iproute2"
    mounted=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET) ||
        die "this needs cgroup2; try: mount -t cgroup2 none /sys/fs/cgroup"
    mkdir -m 755 "$lab" || die "the lab $name is up already; take it down, or give another --name"
    trap down EXIT
    bin=$(realpath "$bin")
    echo "$mounted$(sed -n 's/^0:://p' /proc/self/cgroup)/nearwire-lab-$name" >"$lab/cgroup"
    printf '%s\n' "127.0.0.1 localhost" "198.51.100.7 origin.test" "2001:db8::7 origin6.test" \
        "198.51.100.8 other.test" "2001:db8::8 other.test" >"$lab/hosts"
    for ((n = 1; n <= 99; n++)); do
        ((n > hosts)) || echo "10.1.0.$((10 + n)) h$n"
        ((n > branch)) || echo "10.2.0.$((10 + n)) b$n"
        ((n > agents)) || echo "198.51.100.$((100 + n)) a$n"
    done >>"$lab/hosts"

    start_host router "$bin"
    forward router
    # With agents, the WAN ends at a switch, so that what they fetch does not cross it.
    [[ $agents == 0 && -z $loss ]] || far=switch
    start_host "$far" "$bin"
    on router ip -batch - <<END
link add wan up type veth peer name eth0 netns $(<"$lab/$far/pid")
address add 198.51.100.1/24 dev wan
address add 2001:db8::1/64 dev wan nodad
END
    if [[ $far == switch ]]; then
        on switch ip link add lan up type bridge mcast_snooping 0
        on switch ip link set eth0 up master lan
        plug dc switch lan 198.51.100.7 2001:db8::7 198.51.100.1 2001:db8::1
    fi
    on dc ip -batch - <<END
link set eth0 up
address replace 198.51.100.7/24 dev eth0
address replace 198.51.100.8/24 dev eth0
address replace 2001:db8::7/64 dev eth0 nodad
address replace 2001:db8::8/64 dev eth0 nodad
route add 10.0.0.0/8 via 198.51.100.1
route add fd00::/16 via 2001:db8::1
END
    for ((n = 1; n <= agents; n++)); do
        plug "a$n" switch lan "198.51.100.$((100 + n))" "2001:db8::$((100 + n))" 198.51.100.1 2001:db8::1
    done
    site 1 h "$hosts"
    site 2 b "$branch"
    if [[ $loss ]]; then
        route_at_switch
        lossy_port router wan
        lossy_port switch eth0
    else
        limit router wan "$rate"
        limit "$far" eth0 "$rate"
    fi
    ((round_trip == 0)) || delay "$round_trip" "$bin"

    echo "$lab"
    if [[ $until_eof ]]; then
        cat >/dev/null
    else
        trap - EXIT
    fi
}

# Replaces this shell, so the command keeps its process id.
enter() {
    local host=$1
    shift
    [[ -f $lab/$host/pid ]] || die "the lab $name has no host $host"
    (($#)) || set -- bash --norc
    echo "$BASHPID" >"$(<"$lab/cgroup")/$host/cgroup.procs"
    exec nsenter --target "$(<"$lab/$host/pid")" --net --mount --uts --cgroup --wd="$lab/$host" \
        env -i PATH=/run/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME="$lab/$host" TERM="${TERM-dumb}" PS1='\h# ' "$@"
}

# The namespaces and their mounts go with their last process.
down() {
    local cgroup tries
    cgroup=$(cat "$lab/cgroup" 2>/dev/null) || true
    if [[ -d $cgroup ]]; then
        echo 1 >"$cgroup/cgroup.kill"
        for ((tries = 0; tries < 500; tries++)); do
            find "$cgroup" -depth -type d -delete 2>/dev/null && break
            sleep 0.02
        done
        [[ ! -d $cgroup ]] || die "processes in $cgroup will not end"
    fi
    rm -rf --one-file-system "$lab"
}

name=site
if [[ ${1-} == --name ]]; then
    name=${2-}
    shift 2 || die "--name needs a value"
fi
[[ $name =~ ^[A-Za-z0-9_-]+$ ]] || die "a lab's name is letters, digits, - and _"
lab=/var/tmp/nearwire-lab-$name
command=${1---help}
shift || true

case $command in
-h | --help | help) usage && exit ;;
up | boot | enter | cap | wan-bytes | down) ((EUID == 0)) || die "this needs root; run it with sudo" ;;
*) die "there is no command $command; see --help" ;;
esac
[[ $command == up || -O $lab && ! -L $lab ]] || die "the lab $name is not up; run: $0 up"
case $command:$# in
up:*) up "$@" ;;
boot:2) boot "$@" ;;
enter:[1-9]*) enter "$@" ;;
cap:2) limit "$1" eth0 "$2" ;;
wan-bytes:0) awk '$1 == "wan:" { printf "%.0f\n", $2 + $10 }' "/proc/$(<"$lab/router/pid")/net/dev" ;;
down:0) down ;;
*) die "$command takes other arguments; see --help" ;;
esac
