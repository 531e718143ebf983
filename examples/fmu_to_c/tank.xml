<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="tank">
  <CoSimulation modelIdentifier="tank" canHandleVariableCommunicationStepSize="true"
                canGetAndSetFMUstate="true" canSerializeFMUstate="true"/>
  <DefaultExperiment startTime="0" stopTime="8" stepSize="0.2"/>
  <ModelVariables>
    <ScalarVariable name="level" valueReference="0" causality="output"><Real min="0"/></ScalarVariable>
    <ScalarVariable name="inflow" valueReference="1" causality="input"><Real start="0" min="0"/></ScalarVariable>
    <ScalarVariable name="wanted" valueReference="2" causality="parameter" variability="fixed"><Real start="2"/></ScalarVariable>
    <ScalarVariable name="first_level" valueReference="3" causality="parameter" variability="fixed"><Real start="1"/></ScalarVariable>
    <ScalarVariable name="brim" valueReference="4" causality="parameter" variability="fixed"
                    description="Above this level the simulation ends"><Real start="100"/></ScalarVariable>
    <ScalarVariable name="pipe.strongest" valueReference="5" causality="parameter" variability="fixed"
                    description="Above this inflow the solver fails"><Real start="100"/></ScalarVariable>
    <ScalarVariable name="score" valueReference="6" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="drain" valueReference="7" causality="input" variability="discrete"><Boolean start="false"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="1"/><Unknown index="7"/></Outputs>
    <InitialUnknowns><Unknown index="1"/><Unknown index="7"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
