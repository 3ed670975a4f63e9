- op: add
  path: /spec/template/spec/volumes/-
  value: {name: tls, secret: {secretName: rjcache-tls, defaultMode: 0440}}
- op: add
  path: /spec/template/spec/containers/0/volumeMounts/-
  value: {name: tls, mountPath: /etc/rjcache/tls, readOnly: true}
- op: add
  path: /spec/template/spec/volumes/-
  value: {name: etcd, secret: {secretName: rjcache-etcd-client, defaultMode: 0440}}
- op: add
  path: /spec/template/spec/containers/0/volumeMounts/-
  value: {name: etcd, mountPath: /etc/rjcache/etcd, readOnly: true}
