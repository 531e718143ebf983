<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="tank" instantiationToken="tank">
  <CoSimulation modelIdentifier="tank" canGetAndSetFMUState="true" canSerializeFMUState="true"/>
  <TypeDefinitions><Float64Type name="Flow" min="0" max="1.1"/></TypeDefinitions>
  <ModelVariables>
    <Float64 name="time" valueReference="8" causality="independent"/>
    <Float64 name="level" valueReference="0" causality="output"><Alias name="height"/></Float64>
    <Float64 name="inflow" valueReference="1" causality="input" start="0" declaredType="Flow"/>
    <Float64 name="wanted" valueReference="2" causality="parameter" variability="fixed" start="2"/>
    <Float64 name="first_level" valueReference="3" causality="parameter" variability="fixed" start="1"/>
    <Float64 name="brim" valueReference="4" causality="parameter" variability="fixed" start="100"/>
    <Float64 name="pipe.strongest" valueReference="5" causality="parameter" variability="fixed" start="100"/>
    <Float64 name="score" valueReference="6" causality="output"/>
    <Boolean name="drain" valueReference="7" causality="input" start="false"/>
    <Float64 name="pair" valueReference="20" causality="output"><Dimension start="2"/></Float64>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="0"/><Output valueReference="6"/><Output valueReference="20"/>
    <InitialUnknown valueReference="0"/><InitialUnknown valueReference="6"/><InitialUnknown valueReference="20"/>
  </ModelStructure>
</fmiModelDescription>
