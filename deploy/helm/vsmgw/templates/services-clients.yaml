{{- /*
One Service for each interface of each shard. Shards cannot share one: with the Local policy, a load
balancer would send a shard's clients to nodes that have only another shard's pods.
*/}}
{{- range include "vsmgw.services" . | fromYamlArray }}
{{- $service := merge (dict "root" $) . }}
{{- range $interface, $listeners := include "vsmgw.interfaces" $ | fromYaml }}
{{- $ports := dict }}
{{- range $listener, $port := $service.ports }}
{{- if has $listener $listeners }}
{{- $_ := set $ports $listener $port }}
{{- end }}
{{- end }}
{{- if $ports }}
{{- $own := get $.Values.service $interface }}
{{- $type := $own.type | default $.Values.service.type }}
{{- if and $own.loadBalancerSourceRanges (ne $type "LoadBalancer") }}
{{- fail (printf "service.%s.loadBalancerSourceRanges restricts only a LoadBalancer: use networkPolicy.%s.from" $interface $interface) }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "vsmgw.fullname" $ }}-{{ $service.name }}-{{ $interface }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "vsmgw.labels" $service | nindent 4 }}
    vsmgw/interface: {{ $interface }}
  {{- with $own.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $type }}
  {{- if ne $type "ClusterIP" }}
  externalTrafficPolicy: {{ $.Values.service.externalTrafficPolicy }}
  {{- end }}
  {{- if eq $type "LoadBalancer" }}
  {{- with pick $own "loadBalancerClass" "loadBalancerSourceRanges" }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
  {{- end }}
  selector:
    {{- include "vsmgw.selector" $service | nindent 4 }}
  ports:
    {{- range $listener, $port := $ports }}
    - name: {{ $listener }}
      protocol: {{ include "vsmgw.protocol" $listener }}
      port: {{ int $port }}
      targetPort: {{ $listener }}
      {{- if and (eq $type "NodePort") $.Values.service.siteNodePorts }}
      nodePort: {{ int $port }}
      {{- end }}
    {{- end }}
{{- end }}
{{- end }}
{{- end }}
