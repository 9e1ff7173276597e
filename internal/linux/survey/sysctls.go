package survey

import (
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/linux/host"
)

// harmlessSysctls lists the settings of an interface that may have any value. Any
// other, such as one from a newer kernel, must be 0.
var harmlessSysctls = map[string][]string{
	"ipv4": strings.Fields(
		// The fast path copies these.
		`forwarding rp_filter accept_local ignore_routes_with_linkdown ` +
			// These bear only on packets that are left to Linux.
			`accept_redirects accept_source_route arp_accept arp_announce arp_evict_nocarrier arp_filter arp_ignore arp_notify
			bc_forwarding bootp_relay drop_gratuitous_arp drop_unicast_in_l2_multicast force_igmp_version
			igmpv2_unsolicited_report_interval igmpv3_unsolicited_report_interval mc_forwarding medium_id proxy_arp proxy_arp_pvlan ` +
			// These need a rule to have an effect, or have none on a forwarded packet.
			`disable_policy disable_xfrm src_valid_mark log_martians promote_secondaries secure_redirects send_redirects shared_media tag`),
	"ipv6": strings.Fields(
		`forwarding force_forwarding disable_ipv6 mtu ignore_routes_with_linkdown ` +
			`accept_dad accept_ra accept_ra_defrtr accept_ra_from_local accept_ra_min_hop_limit accept_ra_min_lft accept_ra_mtu
			accept_ra_pinfo accept_ra_rt_info_max_plen accept_ra_rt_info_min_plen accept_ra_rtr_pref accept_redirects
			accept_source_route accept_untracked_na dad_transmits drop_unicast_in_l2_multicast drop_unsolicited_na enhanced_dad
			force_mld_version force_tllao ioam6_enabled ioam6_id ioam6_id_wide mc_forwarding mldv1_unsolicited_report_interval
			mldv2_unsolicited_report_interval ndisc_evict_nocarrier ndisc_notify ndisc_tclass optimistic_dad ra_defrtr_metric
			ra_honor_pio_life ra_honor_pio_pflag router_probe_interval router_solicitation_delay router_solicitation_interval
			router_solicitation_max_interval router_solicitations rpl_seg_enabled seg6_enabled seg6_require_hmac suppress_frag_ndisc ` +
			`addr_gen_mode autoconf disable_policy hop_limit keep_addr_on_down max_addresses max_desync_factor regen_max_retry
			regen_min_advance stable_secret temp_prefered_lft temp_valid_lft use_oif_addrs_only use_optimistic use_tempaddr`),
}

// routingSysctls finds the sysctls that change how packets are routed between some interfaces.
func routingSysctls(names []string) (found []string) {
	suspects := []string{"net/ipv4/ip_forward_use_pmtu"}
	for _, family := range []string{"ipv4", "ipv6"} {
		keys, _ := os.ReadDir(path.Join("/proc/sys/net", family, "conf/all")) // absent without the family
		for _, key := range keys {
			if slices.Contains(harmlessSysctls[family], key.Name()) {
				continue
			}
			for _, name := range append([]string{"all"}, names...) {
				suspects = append(suspects, path.Join("net", family, "conf", name, key.Name()))
			}
		}
	}
	for _, suspect := range suspects {
		if value, _ := host.ReadNumber("/proc/sys/" + suspect); value != 0 {
			found = append(found, fmt.Sprintf("the sysctl %s=%d", suspect, value))
		}
	}
	return found
}
