{{- $ca := .Values.database.ca }}
{{- $hasCa := or $ca.secretName $ca.configMapName }}
{{- range include "vsmgw.services" . | fromYamlArray }}
{{- $service := merge (dict "root" $) . }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "vsmgw.fullname" $ }}-{{ .name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "vsmgw.labels" $service | nindent 4 }}
spec:
  {{- include "vsmgw.rollout" $service | nindent 2 }}
  template:
    metadata:
      labels:
        {{- include "vsmgw.podLabels" $service | nindent 8 }}
      annotations:
        {{- /* A replica reads its settings only as it starts, so a new digest replaces it. */}}
        {{- toYaml (merge (dict "vsmgw/settings" $.Values.site.settings) $.Values.podAnnotations) | nindent 8 }}
    spec:
      {{- include "vsmgw.pod" $service | nindent 6 }}
      {{- /* A replica has 15 s after SIGTERM, as in every runtime. */}}
      terminationGracePeriodSeconds: {{ add $.Values.drainSeconds 15 }}
      containers:
        - name: {{ .component }}
          {{- include "vsmgw.container" $service | nindent 10 }}
          args: [replica, {{ .name }}, --secret, /etc/vsmgw/secret/store]
          env:
            - {name: TMPDIR, value: /tmp}
            - {name: VSMGW_BIND, value: {{ quote $.Values.bindAddress }}}
            - {name: VSMGW_BIND_OPS, value: {{ quote $.Values.bindAddress }}}
            - {name: VSMGW_PORT_OPS, value: {{ .ports.ops | int | quote }}}
            - {name: VSMGW_REPLICAS, value: {{ (get $.Values .component).replicas | int | quote }}}
            - name: VSMGW_NODE
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            {{- if eq .component "gateway" }}
            - name: VSMGW_CONCENTRATOR_URL
              value: https://{{ include "vsmgw.fullname" $ }}-concentrator:{{ int $.Values.site.concentrator.ports.wan }}
            {{- end }}
            {{- if $hasCa }}
            - {name: VSMGW_STORE_CA_FILE, value: /etc/vsmgw/database/ca.crt}
            {{- end }}
          ports:
            {{- range $listener, $port := .ports }}
            - {name: {{ $listener }}, containerPort: {{ int $port }}, protocol: {{ include "vsmgw.protocol" $listener }}}
            {{- end }}
          {{- /* /livez passes while the database is away, but may then take 8 s. */}}
          startupProbe:
            httpGet: {path: /livez, port: ops}
            periodSeconds: 1
            timeoutSeconds: 10
            failureThreshold: {{ int $.Values.site.startSeconds }}
          livenessProbe:
            httpGet: {path: /livez, port: ops}
            {{- /* The start-up probe can pass early: /livez answers during each step that needs the database. */}}
            initialDelaySeconds: {{ int $.Values.site.startSeconds }}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 3
          {{- /* A replica that rejuvenates is unready for only 5 s before it ends. */}}
          readinessProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 2
          lifecycle:
            preStop:
              sleep: {seconds: {{ int $.Values.drainSeconds }}}
          resources:
            {{- include "vsmgw.resources" $service | nindent 12 }}
          volumeMounts:
            {{- include "vsmgw.volumeMounts" $ | nindent 12 }}
            {{- if $hasCa }}
            - {name: database-ca, mountPath: /etc/vsmgw/database, readOnly: true}
            {{- end }}
      volumes:
        {{- include "vsmgw.volumes" (dict "root" $ "key" "store") | nindent 8 }}
        {{- if $hasCa }}
        - name: database-ca
          {{- if $ca.secretName }}
          secret:
            secretName: {{ quote $ca.secretName }}
          {{- else }}
          configMap:
            name: {{ quote $ca.configMapName }}
          {{- end }}
            items: [{key: {{ quote $ca.key }}, path: ca.crt}]
        {{- end }}
{{- end }}
