apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rjcache-etcd
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: etcd
          env:
            - {name: SCHEME, value: https}
            - name: MEMBERS
              value: "rjcache-etcd-0=https://rjcache-etcd-0.rjcache-etcd:2380,\
                rjcache-etcd-1=https://rjcache-etcd-1.rjcache-etcd:2380,\
                rjcache-etcd-2=https://rjcache-etcd-2.rjcache-etcd:2380"
            - {name: ETCD_CLIENT_CERT_AUTH, value: "true"}
            - {name: ETCD_TRUSTED_CA_FILE, value: /etc/etcd/tls/ca.crt}
            - {name: ETCD_CERT_FILE, value: /etc/etcd/tls/tls.crt}
            - {name: ETCD_KEY_FILE, value: /etc/etcd/tls/tls.key}
            - {name: ETCD_PEER_CLIENT_CERT_AUTH, value: "true"}
            - {name: ETCD_PEER_TRUSTED_CA_FILE, value: /etc/etcd/tls/ca.crt}
            - {name: ETCD_PEER_CERT_FILE, value: /etc/etcd/tls/tls.crt}
            - {name: ETCD_PEER_KEY_FILE, value: /etc/etcd/tls/tls.key}
          volumeMounts:
            - {name: tls, mountPath: /etc/etcd/tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: rjcache-etcd-tls, defaultMode: 0440}
