#!/bin/bash
# Starts a whole cluster inside the node's container; see node.py. It ends if any part does.
# /kubernetes is the conda prefix, and /lab the folder that the machine reads too.
set -euo pipefail
read -r _ _ _ cidr _ < <(ip -oneline -4 address show eth0)
address=${cidr%/*}
pods=10.244.0.0/24
mkdir -p /run/node /tmp /etc/cni/net.d
cd /run/node

# Of the kernel's settings, only the container's own become writable: its cgroups and its network.
while read -r _ place kind _; do
    if [[ $kind == cgroup* ]]; then mount -o remount,bind,rw "$place"; fi
done </proc/mounts
mount --bind /proc/sys/net /proc/sys/net
mount -o remount,bind,rw /proc/sys/net
# The kubelet insists on these machine-wide values. Plain files stand in for them.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    name=${setting%=*}
    echo "${setting#*=}" >"${name##*/}"
    mount --bind "${name##*/}" "/proc/sys/$name"
done
# With cgroup v2, a group can hand controllers down only once it holds no process itself.
if [[ -f /sys/fs/cgroup/cgroup.controllers ]]; then
    mkdir /sys/fs/cgroup/init
    for pid in 1 $$; do echo "$pid" >/sys/fs/cgroup/init/cgroup.procs; done
    sed 's/[^ ]*/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
fi
mount --make-rshared /
ln -sf /dev/null /dev/kmsg
openssl rand -hex 16 >/etc/machine-id

# One key serves the API, signs its tokens, and is the only one that the kubelet lets in.
openssl req -config /dev/null -x509 -newkey rsa:2048 -nodes -keyout api.key -out api.crt -days 2 \
    -subj /CN=kubernetes -addext "subjectAltName=IP:$address" 2>/dev/null
token=$(openssl rand -hex 16)
echo "$token,admin,admin,system:masters" >tokens.csv
cat >kubeconfig <<END
apiVersion: v1
kind: Config
current-context: node
contexts: [{name: node, context: {cluster: node, user: admin}}]
users: [{name: admin, user: {token: "$token"}}]
clusters:
- name: node
  cluster: {server: "https://$address:6443", certificate-authority-data: $(base64 -w0 api.crt)}
END
install -m 600 -o "$(stat -c %u /lab)" kubeconfig /lab/kubeconfig

cat >containerd.toml <<END
version = 2
root = "/var/lib/node/containerd"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "$PAUSE_IMAGE"
# The container lacks CAP_SYS_RESOURCE.
restrict_oom_score_adj = true
disable_apparmor = true
disable_hugetlb_controller = true
cni = {bin_dir = "/kubernetes/lib/cni", conf_dir = "/etc/cni/net.d"}
END
cat >/etc/cni/net.d/pods.conflist <<END
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{
  "type": "bridge", "isDefaultGateway": true, "hairpinMode": true,
  "ipam": {"type": "host-local", "subnet": "$pods"}}]}
END
# The machine has no route to the pods, so they reach its database from the node's address.
iptables -t nat -A POSTROUTING -s $pods -o eth0 -j MASQUERADE
cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication:
  anonymous: {enabled: false}
  webhook: {enabled: false}
  x509: {clientCAFile: /run/node/api.crt}
authorization: {mode: AlwaysAllow}
# So that it goes on where it may not raise its own limits.
featureGates: {KubeletInUserNamespace: true}
failSwapOn: false
clusterDNS: [$address]
clusterDomain: cluster.local
resolvConf: ""
# An image that is thrown away could not be pulled again.
imageGCHighThresholdPercent: 100
evictionHard: {nodefs.available: 100Mi}
END
cat >Corefile <<END
. {
    bind $address
    kubernetes cluster.local {
        kubeconfig /run/node/kubeconfig node
    }
}
END

start() {
    { "$@" >"/lab/$1.log" 2>&1 || true; echo "$1 ended: $(tail -n 1 "/lab/$1.log")"; } &
}
start containerd --config containerd.toml
start etcd --data-dir etcd --listen-peer-urls http://127.0.0.1:2380 \
    --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379
start kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address "$address" \
    --tls-cert-file api.crt --tls-private-key-file api.key \
    --anonymous-auth=false --token-auth-file tokens.csv --authorization-mode RBAC \
    --kubelet-client-certificate api.crt --kubelet-client-key api.key \
    --kubelet-preferred-address-types InternalIP --allow-privileged \
    --service-account-key-file api.key --service-account-signing-key-file api.key \
    --service-account-issuer https://kubernetes.default.svc \
    --service-cluster-ip-range 10.96.0.0/16
until kubectl --kubeconfig kubeconfig get --raw /readyz &>/dev/null; do sleep 0.5; done
start kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --secure-port 0 \
    --service-account-private-key-file api.key --root-ca-file api.crt
start kube-scheduler --kubeconfig kubeconfig --leader-elect=false --secure-port 0
start kubelet --kubeconfig kubeconfig --config kubelet.yaml --root-dir /var/lib/node/kubelet \
    --node-ip "$address"
# With 0, it leaves the limits of connection tracking alone. Some of them are the machine's.
start kube-proxy --kubeconfig kubeconfig --cluster-cidr $pods --oom-score-adj 0 \
    --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 \
    --conntrack-tcp-timeout-close-wait 0
start coredns -conf Corefile
wait -n
