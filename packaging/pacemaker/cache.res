# /etc/drbd.d/cache.res, alike on both machines. Put in their host names, cache devices and replication addresses.
resource cache {
	device /dev/drbd0;
	meta-disk internal;
	net {
		# A write ends only once both machines have it.
		protocol C;
	}
	disk {
		# When replication breaks, writes wait until the cluster has barred the other machine from taking over.
		fencing resource-and-stonith;
	}
	handlers {
		fence-peer "/usr/lib/drbd/crm-fence-peer.sh";
		after-resync-target "/usr/lib/drbd/crm-unfence-peer.sh";
	}
	on alpha {
		disk /dev/nvme0n1;
		address 198.51.100.1:7789;
	}
	on beta {
		disk /dev/nvme0n1;
		address 198.51.100.2:7789;
	}
}
